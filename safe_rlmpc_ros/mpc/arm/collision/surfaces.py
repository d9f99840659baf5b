"""A link's surface as triangles, cut into pieces where one convex hull would be far too large."""

import itertools
import math
from functools import cache
from pathlib import Path

import numpy as np
from scipy.spatial import ConvexHull

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.problem.robot.description import Collision, Link
from safe_rlmpc_ros.problem.robot.extra import library

CYLINDER_SIDES = 24
SPHERE_POINTS = 200
# A cut must save this share of a hull's volume, and this many cubic metres.
SAVED_SHARE = 0.1
SAVED_VOLUME = 1e-3
MOST_CUTS = 3
CUT_PLACES = (0.25, 0.5, 0.75)
# Before cutting, triangles are halved until no side is longer than this share of the link.
LONGEST_SIDE = 0.08
MOST_TRIANGLES = 20_000
# Volumes only guide the cuts, so they are taken from a sample of this many points.
VOLUME_POINTS = 6000
CUBE = np.array(list(itertools.product((-0.5, 0.5), repeat=3)))


def pieces_of(link: Link) -> list[Array]:
    """Return sets of points, in its joint's frame, whose convex hulls cover a link's surface.

    Raises:
        ProblemError: If a mesh cannot be read.
    """
    if not link.collisions:
        return []
    surfaces = [placed(each.origin, _triangles(each, link.name)) for each in link.collisions]
    whole = np.concatenate(surfaces)
    if len(surfaces) == 1 or sum(map(_volume, surfaces)) >= _worth_cutting(_volume(whole)):
        surfaces = [whole]
    pieces = []
    for surface in surfaces:
        is_large = _volume(surface) > SAVED_VOLUME
        pieces += _cut(_refined(surface), MOST_CUTS) if is_large else [surface]
    return [placed(link.origin, piece.reshape(-1, 3)) for piece in pieces]


def placed(pose: Array, points: Array) -> Array:
    """Return points, shape (..., 3), moved by a transform of shape (4, 4)."""
    return points @ pose[:3, :3].T + pose[:3, 3]


@cache
def around_unit_ball() -> Array:
    """Return points whose convex hull just holds the unit ball."""
    heights = np.linspace(-1, 1, SPHERE_POINTS)
    angles = np.arange(SPHERE_POINTS) * math.pi * (3 - math.sqrt(5))
    radii = np.sqrt(1 - heights**2)
    points = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])
    return points / -ConvexHull(points).equations[:, 3].max()


def _triangles(collision: Collision, link: str) -> Array:
    """Return a surface, shape (triangles, 3, 3), that encloses a collision element."""
    size = collision.size
    if collision.mesh is not None:
        return _mesh(collision.mesh, link) * size
    if collision.kind == "box":
        points = CUBE
    elif collision.kind == "sphere":
        points = around_unit_ball()
    else:
        angles = np.arange(CYLINDER_SIDES) * math.tau / CYLINDER_SIDES
        ring = np.column_stack([np.cos(angles), np.sin(angles)]) / math.cos(angles[1] / 2)
        points = np.array([[x, y, z] for x, y in ring for z in (-0.5, 0.5)])
        size = size[[0, 0, 1]]
    return points[ConvexHull(points).simplices] * size


def _mesh(path: Path, link: str) -> Array:
    try:
        mesh = library("coal").MeshLoader().load(str(path))
        faces = map(mesh.tri_indices, range(mesh.num_tris))
        return np.array(mesh.vertices())[np.array([(face[0], face[1], face[2]) for face in faces])]
    except (ValueError, RuntimeError, IndexError) as error:
        cause = f"its mesh {path} cannot be read: {str(error).strip()[-200:]}"
        raise ProblemError(f"robot.urdf: link {link}: {cause}") from None


def _volume(triangles: Array) -> float:
    # Qhull's joggle lets it take a flat piece.
    points = triangles.reshape(-1, 3)
    sample = points[:: len(points) // VOLUME_POINTS + 1]
    return float(ConvexHull(sample, qhull_options="QJ").volume) if len(sample) > 3 else 0.0


def _worth_cutting(volume: float) -> float:
    """Return the volume that the pieces of a hull must stay below."""
    return min(volume - SAVED_VOLUME, (1 - SAVED_SHARE) * volume)


def _refined(triangles: Array) -> Array:
    longest = LONGEST_SIDE * np.ptp(triangles.reshape(-1, 3), axis=0).max()
    while len(triangles) < MOST_TRIANGLES:
        sides = np.linalg.norm(triangles - np.roll(triangles, -1, axis=1), axis=2)
        is_long = sides.max(axis=1) > longest
        if not is_long.any():
            break
        order = (sides[is_long].argmax(axis=1)[:, None] + np.arange(3)) % 3
        a, b, c = np.take_along_axis(triangles[is_long], order[..., None], axis=1).swapaxes(0, 1)
        halves = [np.stack([end, (a + b) / 2, c], axis=1) for end in (a, b)]
        triangles = np.concatenate([triangles[~is_long], *halves])
    return triangles


def _cut(triangles: Array, cuts: int) -> list[Array]:
    """Divide the triangles by the plane that leaves the least volume, for as long as that pays."""
    if not cuts:
        return [triangles]
    middles = triangles.mean(axis=1)
    # A sample is enough to choose by. Every triangle goes to one side or the other.
    stride = len(triangles) // 1500 + 1
    sample = triangles[::stride]
    least = _worth_cutting(_volume(sample))
    best = None
    for along, place in itertools.product(middles.T, CUT_PLACES):
        is_below = along < along.min() + place * np.ptp(along)
        sides = (sample[is_below[::stride]], sample[~is_below[::stride]])
        volume = sum(map(_volume, sides)) if min(map(len, sides)) > 1 else math.inf
        if volume < least:
            least = volume
            best = is_below
    if best is None:
        return [triangles]
    return _cut(triangles[best], cuts - 1) + _cut(triangles[~best], cuts - 1)

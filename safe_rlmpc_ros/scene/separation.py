"""Planes that separate a sweep from an obstacle.

Along any unit vector, the gap from where the obstacle ends to where the sweep begins is a lower
bound on their distance. So a poor choice of direction can refuse a safe plan, but never pass one
that touches.
"""

from typing import NamedTuple

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.scene.body import Sweep
from safe_rlmpc_ros.scene.shapes import Shape, polar


class Separation(NamedTuple):
    """The best plane that was found for each interval.

    Attributes:
        gap: At most the distance, in metres, shape (intervals,).
        direction: The plane's normal, which points away from the obstacle, shape (intervals, d).
    """

    gap: Array
    direction: Array


def from_shape(sweep: Sweep, shape: Shape) -> Separation:
    """Separate each interval of a sweep from one shape."""
    _, towards_corners = shape.distance(_probes(sweep))
    directions = np.concatenate([towards_corners, sweep.normals], axis=1)
    return _best(sweep.least_along(directions) - shape.support(directions), directions)


def from_points(sweep: Sweep, points: Array) -> Separation:
    """Separate each interval of a sweep from a point of its own, shape (intervals, d)."""
    _, towards_corners = polar(_probes(sweep) - points[:, None])
    directions = np.concatenate([towards_corners, sweep.normals], axis=1)
    ends = (directions @ points[:, :, None])[..., 0]
    return _best(sweep.least_along(directions) - ends, directions)


def from_faces(sweep: Sweep, points: Array) -> Array:
    """Return a quick lower bound on the distance of every interval from every point.

    It tries only the ball around each interval, and the planes of its `normals`. The points have
    shape (k, d), and the result (intervals, k).
    """
    squares = np.zeros((len(sweep.radius), len(points)))
    for centre, point in zip(sweep.centres.T, points.T, strict=True):
        squares += (centre[:, None] - point) ** 2
    gaps = np.sqrt(squares) - sweep.reach[:, None]
    intervals, count, size = sweep.normals.shape
    if not count:
        return gaps
    heights = (sweep.normals.reshape(-1, size) @ points.T).reshape(intervals, count, -1)
    beyond = sweep.least_along(sweep.normals)[..., None] - heights
    return np.maximum(gaps, beyond.max(axis=1))


def _probes(sweep: Sweep) -> Array:
    """Return the places that the separating directions are tried towards."""
    if sweep.corners.shape[1] == 1:
        return sweep.corners
    return np.concatenate([sweep.corners, sweep.centres[:, None]], axis=1)


def _best(gaps: Array, directions: Array) -> Separation:
    chosen = np.arange(len(gaps)), gaps.argmax(axis=1)
    return Separation(gaps[chosen], directions[chosen])

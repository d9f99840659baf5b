"""A simulated lidar at the robot's position, with rays spread evenly round a full turn."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.problem.simulation import LidarSettings
from safe_rlmpc_ros.scene.shapes import Box, Plane, Shape, Sphere


class Lidar:
    """It sees the obstacles of `simulation.lidar`, of which the controller knows nothing else.

    Attributes:
        angles: Of the rays from the robot's heading, from -π on. Shape (rays,).
        margin: How far a surface at the body's edge can be from the nearest point of a scan, in
            metres: the noise, and the gap between two rays there.
    """

    def __init__(self, problem: Problem, settings: LidarSettings, seed: int) -> None:
        assert problem.body is not None
        self._body = problem.body
        self._generator = np.random.default_rng([seed, 6])
        self.settings = settings
        self.angles = np.linspace(-np.pi, np.pi, settings.rays, endpoint=False)
        reach = self._body.lever + self._body.radius
        self.margin = settings.noise + 2 * np.pi * reach / settings.rays

    def ranges(self, position: Array, heading: float) -> Array:
        """Return one scan in metres, shape (rays,). A ray with no return is infinite."""
        settings = self.settings
        rays = self._rays(heading)
        nearest = np.full(settings.rays, np.inf)
        for obstacle in settings.obstacles:
            nearest = np.minimum(nearest, ray_lengths(obstacle.shape, position, rays))
        errors = self._generator.uniform(-settings.noise, settings.noise, settings.rays)
        return np.where(nearest <= settings.range, np.maximum(nearest + errors, 0.0), np.inf)

    def points(self, state: Array) -> Array:
        """Return one scan from a state, shape (n,), as points in its frame, (returns, 2)."""
        body = self._body
        position = state[list(body.position)]
        heading = 0.0 if body.heading is None else state[body.heading]
        ranges = self.ranges(position, heading)
        is_return = np.isfinite(ranges)
        return position + ranges[is_return, None] * self._rays(heading)[is_return]

    def _rays(self, heading: float) -> Array:
        return np.column_stack([np.cos(heading + self.angles), np.sin(heading + self.angles)])


def ray_lengths(shape: Shape, origin: Array, rays: Array) -> Array:
    """Return how far each unit vector, shape (rays, 2), leads from `origin` until it is in a shape.

    That is zero from inside, and infinite for a ray that misses.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        if isinstance(shape, Sphere):
            enters, leaves = _through_sphere(shape, origin, rays)
        elif isinstance(shape, Box):
            enters, leaves = _through_box(shape, origin, rays)
        else:
            assert isinstance(shape, Plane)
            enters, leaves = _through_plane(shape, origin, rays)
        enters = np.maximum(enters, 0.0)
        # A miss may be NaN, which compares as false.
        return np.where(enters <= leaves, enters, np.inf)


def _through_sphere(sphere: Sphere, origin: Array, rays: Array) -> tuple[Array, Array]:
    to_centre = sphere.center - origin
    nearest = rays @ to_centre
    half_chord = np.sqrt(sphere.radius**2 - (to_centre @ to_centre - nearest**2))
    return nearest - half_chord, nearest + half_chord


def _through_box(box: Box, origin: Array, rays: Array) -> tuple[Array, Array]:
    """A ray is in the box while it is between each pair of opposite faces."""
    start = (origin - box.center) @ box.rotation
    slopes = rays @ box.rotation
    one_face = (-box.size / 2 - start) / slopes
    other_face = (box.size / 2 - start) / slopes
    enters = np.minimum(one_face, other_face).max(axis=1)
    leaves = np.maximum(one_face, other_face).min(axis=1)
    return enters, leaves


def _through_plane(plane: Plane, origin: Array, rays: Array) -> tuple[Array, Array]:
    height = (origin - plane.point) @ plane.normal
    descent = -rays @ plane.normal
    enters = np.where(descent > 0, height / descent, np.inf)
    return enters if height > 0 else np.zeros(len(rays)), np.full(len(rays), np.inf)

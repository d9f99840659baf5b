"""The convex shapes of obstacles, in d = 2 or 3 dimensions. Lengths are in metres."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array


class Shape(ABC):
    """A convex set that the robot must keep clear of."""

    @abstractmethod
    def distance(self, points: Array) -> tuple[Array, Array]:
        """Return how far some points, shape (..., d), are outside, and the way further out.

        Returns:
            The distances, shape (...), which are negative inside, and unit vectors, (..., d).
        """

    @abstractmethod
    def support(self, directions: Array) -> Array:
        """Return how far the shape extends along each unit vector, shape (..., d) to (...)."""


@dataclass(frozen=True, eq=False)
class Sphere(Shape):
    """A ball, or a disc in two dimensions."""

    center: Array
    radius: float

    def distance(self, points: Array) -> tuple[Array, Array]:
        """Return the signed distances, and the directions from the centre."""
        length, direction = polar(points - self.center)
        return length - self.radius, direction

    def support(self, directions: Array) -> Array:
        """Return how far the ball extends along each unit vector."""
        return directions @ self.center + self.radius


@dataclass(frozen=True, eq=False)
class Box(Shape):
    """A box with the whole side lengths `size`. The columns of `rotation`, (d, d), are its axes."""

    center: Array
    size: Array
    rotation: Array

    def distance(self, points: Array) -> tuple[Array, Array]:
        """Return the signed distances, and the directions from the nearest point or face."""
        local = (points - self.center) @ self.rotation
        beyond_faces = np.abs(local) - self.size / 2
        deepest = beyond_faces.max(axis=-1)
        length, outwards = polar(np.maximum(beyond_faces, 0.0))
        through_face = np.eye(len(self.size))[beyond_faces.argmax(axis=-1)]
        is_outside = deepest > 0
        direction = np.where(is_outside[..., None], outwards, through_face)
        direction = np.where(local < 0, -direction, direction)
        return np.where(is_outside, length, deepest), direction @ self.rotation.T

    def support(self, directions: Array) -> Array:
        """Return how far the box extends along each unit vector."""
        return directions @ self.center + np.abs(directions @ self.rotation) @ (self.size / 2)


@dataclass(frozen=True, eq=False)
class Plane(Shape):
    """All that lies behind a plane through `point`. The unit `normal` points to the free side."""

    point: Array
    normal: Array

    def distance(self, points: Array) -> tuple[Array, Array]:
        """Return the signed distances, and the normal."""
        return (points - self.point) @ self.normal, np.broadcast_to(self.normal, points.shape)

    def support(self, directions: Array) -> Array:
        """Return the plane's offset along its own normal. Any other way, it has no end."""
        is_normal = (directions == self.normal).all(axis=-1)
        return np.where(is_normal, self.point @ self.normal, np.inf)


@dataclass(frozen=True, eq=False)
class Obstacle:
    """A named shape.

    Attributes:
        speed: How fast it may move, any way, in m/s.
        age: How long ago it was where `shape` says, in seconds.
    """

    name: str
    shape: Shape
    speed: float = 0.0
    age: float = 0.0

    def growth(self, ahead: Array) -> Array:
        """Return how far outside its shape it can be, so many seconds from now."""
        return self.speed * (self.age + ahead)


def polar(vectors: Array) -> tuple[Array, Array]:
    """Return the lengths and the directions of some vectors. A zero gets the first axis."""
    length = np.sqrt(np.einsum("...i,...i->...", vectors, vectors))
    is_zero = length < 1e-150
    direction = vectors / np.where(is_zero, 1.0, length)[..., None]
    direction[..., 0] += is_zero
    return length, direction

"""The robot's own shape, and the space that it can sweep along a plan."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.scene.shapes import polar


@dataclass(frozen=True, eq=False)
class Sweep:
    """Convex sets that hold the body, one for each of some intervals of time.

    Each is the hull of boxes around some corners, grown by a radius.

    Attributes:
        corners: Shape (intervals, corners, d).
        half_widths: Of the box around each corner, in the same shape.
        radius: Shape (intervals,).
        normals: Unit vectors that are normal to the hull's faces, or nearly. They are only tried as
            separating directions, so none is needed for soundness. Shape (intervals, normals, d).
        ahead: The seconds from now to each interval's end, shape (intervals,).
        is_moving: Whether the robot may move in each interval.
    """

    corners: Array
    half_widths: Array
    radius: Array
    normals: Array
    ahead: Array
    is_moving: Array

    @cached_property
    def centres(self) -> Array:
        """The mean of each interval's corners, shape (intervals, d)."""
        return self.corners.mean(axis=1)

    @cached_property
    def reach(self) -> Array:
        """The radius of a ball around each centre that holds the set, shape (intervals,)."""
        furthest = np.abs(self.corners - self.centres[:, None]) + self.half_widths
        return np.sqrt((furthest**2).sum(axis=2).max(axis=1)) + self.radius

    def rows(self, chosen: Array) -> Sweep:
        """Return the sweep of some intervals, given by their indices."""
        return Sweep(
            corners=self.corners[chosen],
            half_widths=self.half_widths[chosen],
            radius=self.radius[chosen],
            normals=self.normals[chosen],
            ahead=self.ahead[chosen],
            is_moving=self.is_moving[chosen],
        )

    def least_along(self, directions: Array) -> Array:
        """Return where each set begins along unit vectors, (intervals, k, d) to (intervals, k)."""
        corners = directions @ self.corners.swapaxes(1, 2)
        spread = np.abs(directions) @ self.half_widths.swapaxes(1, 2)
        return (corners - spread).min(axis=2) - self.radius[:, None]


@dataclass(frozen=True, eq=False)
class Body:
    """A ball around the robot's position, or the hull of a footprint that turns with its heading.

    Attributes:
        position: The indices of the d states that place the robot.
        radius: Of the ball, or of a padding around the footprint, in metres.
        footprint: Its corners in the robot's frame, shape (corners, d). A ball has one, at zero.
        heading: The index of the state that turns the footprint, if it has one.
    """

    position: tuple[int, ...]
    radius: float
    footprint: Array
    heading: int | None = None

    @cached_property
    def lever(self) -> float:
        """The distance from the position to the furthest corner."""
        return float(np.linalg.norm(self.footprint, axis=1).max())

    def corners(self, states: Array) -> Array:
        """Return the footprint's corners in some states, (stages, n) to (stages, corners, d)."""
        return states[:, None, self.position] + self._turned(self.footprint, states)

    def corner_slopes(self, states: Array) -> Array:
        """Return the corners' derivatives in the state, shape (stages, corners, d, n)."""
        count, size = self.footprint.shape
        slopes = np.zeros((len(states), count, size, states.shape[1]))
        slopes[:, :, range(size), self.position] = 1.0
        if self.heading is not None:
            slopes[..., self.heading] = _perpendicular(self._turned(self.footprint, states))
        return slopes

    def at(
        self, states: Array, ahead: Array | float = 0.0, is_moving: Array | bool = True
    ) -> Sweep:
        """Return the body in each of some states, shape (stages, n), as intervals of no length."""
        corners = self.corners(states)
        stages = len(states)
        return Sweep(
            corners=corners,
            half_widths=np.zeros(corners.shape),
            radius=np.full(stages, self.radius),
            normals=self._turned(self._edge_normals, states),
            ahead=np.full(stages, ahead),
            is_moving=np.full(stages, is_moving),
        )

    def sweep(self, low: Array, high: Array, bow: Array, ahead: Array, is_moving: Array) -> Sweep:
        """Return where the body can be between each stage of a tube and the next.

        Args:
            low: The least value of each state at each stage, shape (stages, n).
            high: The greatest.
            bow: How far each state can be, within an interval, from moving evenly between its
                values at the two ends. Shape (stages - 1, n).
            ahead: The seconds from now to each interval's end, shape (stages - 1,).
            is_moving: Whether the robot may move in each interval.
        """
        middle = (low + high) / 2
        half = (high - low) / 2
        corners = self.corners(middle)
        count = len(self.footprint)
        ends = np.stack([half[:-1], half[1:]], axis=1) + bow[:, None]
        radius = np.full(len(bow), self.radius)
        if self.heading is not None:
            doubt = ends[..., self.heading].max(axis=1)
            turn = np.diff(middle[:, self.heading])
            # A corner moves on an arc, which leaves its chord by at most lever · turn² / 8.
            radius += self.lever * (doubt + turn**2 / 8)
        edges = self._turned(self._edge_normals, middle)
        normals = [edges[:-1], edges[1:]]
        if len(self.position) == 2:
            sideways = _perpendicular(polar(np.diff(corners, axis=0))[1])
            normals += [sideways, -sideways]
        return Sweep(
            corners=np.concatenate([corners[:-1], corners[1:]], axis=1),
            half_widths=np.repeat(ends[..., self.position], count, axis=1),
            radius=radius,
            normals=np.concatenate(normals, axis=1),
            ahead=ahead,
            is_moving=is_moving,
        )

    @cached_property
    def _edge_normals(self) -> Array:
        """Both normals of each edge, since the corners may run either way round."""
        if len(self.footprint) == 1:
            return self.footprint[:0]
        edges = np.roll(self.footprint, 1, axis=0) - self.footprint
        normals = _perpendicular(polar(edges)[1])
        return np.unique(np.vstack([normals, -normals]) + 0.0, axis=0)

    def _turned(self, vectors: Array, states: Array) -> Array:
        """Return vectors of the robot's frame in the state's, shape (stages, vectors, d)."""
        if self.heading is None:
            return np.broadcast_to(vectors, (len(states), *vectors.shape))
        angle = states[:, self.heading, None, None]
        return np.cos(angle) * vectors + np.sin(angle) * _perpendicular(vectors)


def _perpendicular(vectors: Array) -> Array:
    """Return vectors in the plane, turned left by a right angle."""
    return vectors[..., ::-1] * [-1.0, 1.0]

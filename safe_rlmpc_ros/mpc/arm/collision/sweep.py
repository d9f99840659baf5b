"""How far the links can move while the joints stay within some boxes.

Turning joint k by δ about its axis at the box's middle moves a point by at most δ ρ, where ρ is its
distance from that axis. That differs from the first-order motion by at most δ² ρ / 2, and the
joints before it turn the whole displacement by at most the sum of their angles. A pose in the box
is a product of such turns, so the terms add up to a bound, with nothing left out. Along a given
direction, each of those angles counts only by the sine between that direction and its axis.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.arm.collision.hulls import CORNERS, Hull
from safe_rlmpc_ros.mpc.arm.kinematics import Kinematics, cross


class Links:
    """The B hulls of an arm as arrays, each in its joint's frame.

    Attributes:
        joints: Each hull's moving joint, shape (B,).
        corners: Each is a column (x, y, z, 1), shape (B, 4, `CORNERS`). A hull with fewer repeats
            them.
        centres: The centre of a box around each padded hull.
        box_axes: That box's half sides, as columns.
        box_radii: How far its corners are from its centre.
        radii: Of a ball around the padded hull, about the same centre.
        carriers: One for each moving joint that moves the hull, shape (B, J).
    """

    def __init__(self, kinematics: Kinematics, hulls: Sequence[Hull]) -> None:
        self.kinematics = kinematics
        self.hulls = hulls
        self.joints = np.array([hull.joint for hull in hulls], dtype=int)
        self.paddings = np.array([hull.padding for hull in hulls])
        self.carriers = kinematics.carriers[self.joints]
        self.corners = np.ones((len(hulls), 4, CORNERS))
        self.centres = np.zeros((len(hulls), 3))
        self.box_axes = np.zeros((len(hulls), 3, 3))
        for index, hull in enumerate(hulls):
            self.corners[index, :3] = np.resize(hull.corners, (CORNERS, 3)).T
            axes = np.linalg.eigh(np.cov(hull.corners.T))[1]
            along = hull.corners @ axes
            self.centres[index] = axes @ (along.max(axis=0) + along.min(axis=0)) / 2
            self.box_axes[index] = axes * (np.ptp(along, axis=0) / 2 + hull.padding)
        self.box_radii = np.linalg.norm(self.box_axes, axis=(1, 2))
        offsets = self.corners[:, :3] - self.centres[..., None]
        self.radii = np.linalg.norm(offsets, axis=1).max(axis=1) + self.paddings


@dataclass(frozen=True, eq=False)
class Boxes:
    """K sets of joint positions: middles + s half_travels ± half_widths, for s within ±1.

    Each is a box that moves along a straight line. All shapes are (K, n).
    """

    middles: Array
    half_travels: Array
    half_widths: Array

    @classmethod
    def at(cls, poses: Array) -> "Boxes":
        """Return the boxes that hold only some poses."""
        return cls(poses, np.zeros_like(poses), np.zeros_like(poses))


class Sweep:
    """The links in K boxes of joint positions.

    Attributes:
        rotations: Of each hull's frame at the middles, shape (K, B, 3, 3).
        origins: Of the same frames, shape (K, B, 3).
        centres: Those of `Links`, in the base's frame.
        box_axes: Those of `Links`, in the base's frame.
        travel: The most that each joint can move any point of each hull, shape (K, B, J).
    """

    def __init__(self, links: Links, boxes: Boxes) -> None:
        kinematics = links.kinematics
        self.links = links
        frames = kinematics.frames(boxes.middles)
        self._axes, self._pivots = kinematics.axes(frames)
        own = frames[:, links.joints]
        self.rotations = own[..., :3, :3]
        self.origins = own[..., :3, 3]
        self.centres = (self.rotations @ links.centres[..., None])[..., 0] + self.origins
        self.box_axes = self.rotations @ links.box_axes
        self._half_travels = boxes.half_travels @ kinematics.coupling.T
        self._half_widths = boxes.half_widths @ np.abs(kinematics.coupling.T)
        self._widths = np.abs(self._half_travels) + self._half_widths
        # The long axes come last, where numpy is quick: shape (3, K, B, J).
        offsets = _by_coordinate(self.centres)[..., None] - _by_coordinate(self._pivots)[:, :, None]
        along = (offsets * _by_coordinate(self._axes)[:, :, None]).sum(axis=0)
        squares = (offsets * offsets).sum(axis=0) - along**2
        levers = np.sqrt(np.abs(squares)) + links.radii[:, None]
        self.travel = np.where(kinematics.slides, 1.0, levers) * self._widths[:, None]

    def lowest(
        self, boxes: Array, hulls: Array, directions: Array, signs: Array
    ) -> tuple[Array, Array, Array]:
        """Bound how far back S hulls reach along directions that are fixed to some other body.

        Args:
            boxes: The index of each case's box, shape (S,).
            hulls: The index of its hull.
            directions: Unit vectors in the base's frame at the box's middle, shape (S, 3).
            signs: Shape (S, J). It is 1 for a joint that moves only the hull, and -1 for one that
                moves only the other body.

        Returns:
            The least of direction · point over the hull: at the box's middle, and then anywhere in
            the box. Last, the slope of that bound in the commanded joints, shape (S, n).
        """
        links = self.links
        slides = links.kinematics.slides
        axes = self._axes[boxes]
        origins = self.origins[boxes, hulls]
        # A corner x moves along the direction at the rate x · moment + offset, for each joint.
        moments = cross(directions[:, None], axes) * (signs * ~slides)[..., None]
        offsets = np.einsum("sjx,sjx->sj", origins[:, None] - self._pivots[boxes], moments)
        offsets += (axes @ directions[..., None])[..., 0] * signs * slides
        rates = np.concatenate([moments @ self.rotations[boxes, hulls], offsets[..., None]], axis=2)
        # Linear functions of a corner: its height, then what the travel and each width can take.
        functions = np.zeros((len(boxes), 2 + len(slides), 4))
        functions[:, :1, :3] = directions[:, None] @ self.rotations[boxes, hulls]
        functions[:, 1:2] = self._half_travels[boxes, None] @ rates
        functions[:, 2:] = self._half_widths[boxes, :, None] * rates
        values = functions @ links.corners[hulls]
        heights = values[:, 0].copy()
        np.abs(values, out=values)
        first_order = heights - np.append(0.0, np.ones(1 + len(slides))) @ values
        lowest_corners = first_order.argmin(axis=1)
        slopes = (rates @ links.corners[hulls, :, lowest_corners, None])[..., 0]

        angles = self._widths[boxes] * np.sqrt(np.einsum("sjx,sjx->sj", moments, moments))
        own = angles * (signs > 0)
        other = (angles * (signs < 0)).sum(axis=1, keepdims=True)
        turned = other + (own.cumsum(axis=1) - own / 2) * (signs > 0)
        remainder = (self.travel[boxes, hulls] * np.abs(signs) * turned).sum(axis=1)

        base = np.einsum("sx,sx->s", origins, directions) - links.paddings[hulls]
        return (
            heights.min(axis=1) + base,
            first_order[np.arange(len(boxes)), lowest_corners] + base - remainder,
            slopes @ links.kinematics.coupling,
        )

    def highest(self, boxes: Array, hulls: Array, directions: Array) -> Array:
        """Return the greatest direction · point over each of S hulls, at the box's middle."""
        local = directions[:, None] @ self.rotations[boxes, hulls]
        heights = (local @ self.links.corners[hulls, :3])[:, 0].max(axis=1)
        base = np.einsum("sx,sx->s", self.origins[boxes, hulls], directions)
        return heights + base + self.links.paddings[hulls]

    def box_reach(self, boxes: Array | slice, hulls: Array, directions: Array) -> Array:
        """Return how far some hulls' boxes reach from their centres, (..., 3) to (...)."""
        along = directions[..., None, :] @ self.box_axes[boxes, hulls]
        return np.abs(along[..., 0, :]) @ np.ones(3)


def _by_coordinate(points: Array) -> Array:
    """Turn points of shape (K, P, 3) into (3, K, P)."""
    return np.ascontiguousarray(points.transpose(2, 0, 1))

"""Where a vehicle can be for all time after a plan's end, given a tube's box there.

The plant is taken to follow its equations from then on, with every disturbance but no residual. A
residual that lasted would add up in the pose without bound.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.endings.rolling.decay import Decay, Law, proved_decay
from safe_rlmpc_ros.mpc.nonlinear.endings.rolling.split import Split
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells

# In scales. The decay is proved for w within each of these, since slopes vary less in a small box.
RADII = (1 / 256, 1 / 64, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0, 4.0)
# In scales. Those proofs cover every pose up to this far past its limits. An open side ends here.
PAST_THE_LIMITS = 1e-6
FURTHEST = 1e6
# The drift is guessed so many times, each time this many times what the last guess led to. One
# state's drift may start another's, so each guess also gets this share of the largest.
GUESSES = 8
WIDENING = 1.5
SPILL = 0.2
LEAST_GUESS = 1e-9
SIDES = np.array([-1.0, 1.0])[:, None]


@dataclass(frozen=True, eq=False)
class Tail:
    """The proofs for one law and one set of ranges. All is in scales.

    A tube's boxes have their greatest values first, and all others their least.

    Attributes:
        split: The motion and the pose.
        law: The command after the plan's end.
        cells: Cover the ranges of the unknowns.
        samples: The period N of the proofs.
    """

    split: Split
    law: Law
    cells: Cells
    samples: int

    @cached_property
    def decays(self) -> dict[float, Decay]:
        """The decay for each of `RADII` at which it is proved, with the smallest first.

        The proofs hold within the file's limits on the pose. A tube that leaves those is unsafe.
        """
        split = self.split
        dynamics = split.dynamics
        cells = self.cells
        limits = dynamics.outer_bounds[::-1, : dynamics.n] + SIDES * PAST_THE_LIMITS
        states = np.clip(limits, -FURTHEST, FURTHEST)[:, None]
        unknowns = cells.centres + SIDES[:, None] * cells.radii
        is_free = np.append(np.ones(self.law.motions, dtype=bool), self.law.gain.any(axis=1))
        is_continuous = dynamics.equations.duration is not None
        decays: dict[float, Decay] = {}
        last = None
        for radius in RADII:
            sides = np.tile(SIDES[:, None] * radius * is_free, (1, len(cells.centres), 1))
            slopes = split.slopes(split.around(states, sides), unknowns)[:, :, split.motion]
            slopes = np.where(is_free, slopes, 0.0)
            if last is None or not np.array_equal(slopes, last):
                decay = proved_decay(slopes, self.law, is_continuous, self.samples)
            if decay is None:
                break
            decays[radius] = decay
            last = slopes
        return decays

    @property
    def duration(self) -> float:
        """The integral of a small motion over its first size, in samples. It may be infinite."""
        decay = self.decays.get(RADII[0])
        motions = self.law.motions
        return math.inf if decay is None else float(decay.total[:motions, :motions].max())

    def extended(self, boxes: Array, stage: int) -> Array | None:
        """Return a tube's boxes with each from `stage` on holding all later time, or `None`.

        Args:
            boxes: Shape (2, stages, nz + ng). Those after `stage` are not read.
            stage: The first at which the plant follows the law and its equations alone.
        """
        split = self.split
        dynamics = split.dynamics
        n = dynamics.n
        start = self._start(boxes, stage)
        decay = self._decay_from(start)
        if decay is None:
            return None
        size = start.shape[1]
        motions = self.law.motions
        most = start.max(axis=0)
        # An entry gets only what those sides of the start that can reach it give.
        same, opposite = decay.signs
        reaching = np.maximum(same * start[:, None], opposite * start[::-1, None])
        peak = SIDES * (decay.peak[:size] * reaching).sum(axis=2)
        total = decay.total @ most
        parts = SIDES * total
        if not self.law.gain.any():
            parts[:, :motions] = SIDES * (decay.total[:motions] * reaching).sum(axis=2)

        lasting = boxes[::-1, stage].copy()
        drift = self._drift(lasting[:, :n], SIDES * (decay.between @ most), total, parts)
        if drift is None:
            return None
        lasting[:, split.pose] += drift
        lasting[:, split.motion] = split.rest[split.motion] + peak[:, :motions]
        if self.law.gain.any():
            commands = (decay.peak[motions:] @ most).reshape(-1, dynamics.m).max(axis=0)
            spread = np.resize(commands, dynamics.nz - n)
            lasting[:, n : dynamics.nz] = split.rest[n:] + SIDES * spread
        if dynamics.ng:
            lasting[:, dynamics.nz :] = self._limits_over(lasting[:, : dynamics.nz])
        if not np.isfinite(lasting).all():
            return None
        extended = boxes.copy()
        extended[:, stage:] = lasting[::-1, None]
        return extended

    def coasted(self, boxes: Array) -> Array:
        """Return a tube's boxes with the motion cut down, for as long as only the stop has acted.

        A tube allows for its own error of integration to both sides. So without this, a vehicle
        that stands on a limit such as speed >= 0 could not wait a sample for its first command.
        """
        split = self.split
        dynamics = split.dynamics
        if self.law.gain.any() or dynamics.problem.safety.lateness:
            return boxes
        is_stop = (boxes[:, :-1, dynamics.problem.system.acting] == split.stop).all(axis=(0, 2))
        count = int(np.cumprod(is_stop).sum())
        coasting = self.extended(boxes, 0) if count else None
        if coasting is None:
            return boxes
        most, least = coasting[:, 0]
        upper, lower = dynamics.outer_bounds
        # The decay is proved only for poses within the limits.
        if ((most > upper) | (least < lower))[split.pose].any():
            return boxes
        cut = boxes.copy()
        motion = np.s_[:, 1 : count + 1, split.motion]
        cut[motion] = boxes[motion].clip(least[split.motion], most[split.motion])
        return cut

    def samples_until_slow(self, boxes: Array, stage: int, speed: float) -> float:
        """Return after how many samples from `stage` the body stays below a speed in m/s.

        `boxes` are as `extended` returns them.
        """
        start = self._start(boxes, stage)
        decay = self._decay_from(start)
        if decay is None:
            return math.inf
        most = start.max(axis=0)
        states = boxes[::-1, stage, : self.split.dynamics.n]
        region = self.split.around(states, SIDES * (decay.between @ most))
        return decay.samples_until(self.speed_weights(region), most, speed)

    def speed_weights(self, boxes: Array) -> Array:
        """Return the weights on |w| that bound the speed of every point of the body, in m/s.

        Args:
            boxes: Around (s, a), shape (2, ..., n + m).
        """
        dynamics = self.split.dynamics
        body = dynamics.problem.body
        assert body is not None
        sizes = np.abs(self._slopes(boxes)).max(axis=0)
        sizes *= dynamics.scale[: dynamics.n, None] / dynamics.problem.sample_time
        weights = np.linalg.norm(sizes[..., body.position, :], axis=-2)
        if body.heading is not None:
            weights += body.lever * sizes[..., body.heading, :]
        return np.asarray(weights)

    def _start(self, boxes: Array, stage: int) -> Array:
        """Return how far y can be below zero at a stage, and how far above. Shape (2, len(y))."""
        split = self.split
        dynamics = split.dynamics
        motion = boxes[::-1, stage, split.motion] - split.rest[split.motion]
        past = len(self.law.commands) - 1
        commands = boxes[::-1, stage - past : stage, dynamics.nx : dynamics.nz] - split.stop
        return np.maximum(SIDES * np.hstack([motion, commands.reshape(2, -1)]), 0.0)

    def _decay_from(self, start: Array) -> Decay | None:
        """Return the first decay that keeps w inside the very box for which it was proved."""
        most = start.max(axis=0)
        fitting = (each for r, each in self.decays.items() if (each.between @ most).max() < r)
        return next(fitting, None)

    def _drift(self, states: Array, motion: Array, total: Array, parts: Array) -> Array | None:
        """Return a box around the pose's whole move, or `None` if none is found.

        If the slopes within a guess at that box cannot carry the pose to its edge, they hold.

        Args:
            states: A box around the first s.
            motion: One around w at all times.
            total: A bound on the integral of |w|.
            parts: Those on the integrals of its negative and of its positive part.
        """
        pose = self.split.pose
        region = self.split.around(states, motion)
        guess = np.zeros(len(pose))
        for _ in range(GUESSES):
            region[:, pose] = states[:, pose] + SIDES * guess
            slopes = self._slopes(region)[:, pose]
            either_way = np.abs(slopes).max(axis=0) * total
            # For each bound on a slope and each part of w, shape (2, 2, pose, len(w)).
            products = slopes[:, None] * parts[:, None]
            falls = np.minimum(products.min(axis=0), 0.0).sum(axis=0)
            rises = np.maximum(products.max(axis=0), 0.0).sum(axis=0)
            least = np.maximum(falls, -either_way).sum(axis=1)
            most = np.minimum(rises, either_way).sum(axis=1)
            reach = np.maximum(-least, most)
            if (reach < guess).all():
                return np.array([least, most])
            guess = np.maximum(guess, WIDENING * reach + SPILL * reach.max() + LEAST_GUESS)
        return None

    def _slopes(self, boxes: Array) -> Array:
        """Return the slopes for all the unknowns, over one box or a row of them."""
        unknowns = self._unknowns
        if boxes.ndim > unknowns.ndim:
            unknowns = unknowns[:, None].repeat(boxes.shape[1], axis=1)
        return self.split.slopes(boxes, unknowns)

    @cached_property
    def _unknowns(self) -> Array:
        cells = self.cells
        return np.array(
            [(cells.centres - cells.radii).min(0), (cells.centres + cells.radii).max(0)]
        )

    def _limits_over(self, box: Array) -> Array:
        """Return bounds on g over a box of z. It depends on no disturbance or unknown."""
        dynamics = self.split.dynamics
        no_unknowns = np.zeros(dynamics.n_unknowns)
        centre = dynamics.arguments(box.mean(axis=0), no_unknowns)
        radii = dynamics.arguments((box[1] - box[0]) / 2, no_unknowns)
        found = dynamics.enclosure(centre, radii)
        return np.array([found.low, found.high])[:, dynamics.n :]

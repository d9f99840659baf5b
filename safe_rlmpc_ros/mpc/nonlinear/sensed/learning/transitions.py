"""The equations between successive samples, as a linear system in all that is not known.

With each state, disturbance and unknown written as its box's middle plus its radius times ξ,

    |s+ - F - F_v (v - v̄)| <= w + N

is linear in ξ. F and its slope are taken at the middle v̄, and N is a rigorous bound on all that
this tangent leaves out within the boxes. Everything here is in scales, as in `Dynamics`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.model.switch_values import SwitchValues
from safe_rlmpc_ros.mpc.nonlinear.sensed.learning.remainder import (
    coarseness,
    remainder,
    slice_counts,
)
from safe_rlmpc_ros.mpc.nonlinear.sensed.learning.samples import Samples
from safe_rlmpc_ros.mpc.nonlinear.sensed.learning.system import BoundedSystem
from safe_rlmpc_ros.problem.equations.motors import full_state

# W is never taken to be smaller than this, which covers rounding.
LEAST_NOISE = 1e-9
# An equation whose terms are this many times its slack is left out, as is one that has no bound.
HUGE = 1e12
# Choices that bound nothing are made on these transitions alone.
SOME = np.s_[3::8]


@dataclass(frozen=True, eq=False)
class Boxes:
    """The least and the greatest values of each sample's state and of the unknowns.

    Attributes:
        states: Shape (2, k, n).
        unknowns: Shape (2, unknowns).
    """

    states: Array
    unknowns: Array

    @property
    def is_empty(self) -> bool:
        """Whether some least value is above its greatest."""
        return any(bool((box[0] > box[1]).any()) for box in (self.states, self.unknowns))


class Transitions:
    """Makes the system for any boxes. Its ξ is the unknowns, the states, and then the disturbances.

    Args:
        samples: The data.
        noise: The half-widths of a box around W in scales, motors included. Shape (n,).

    Attributes:
        noise: The same, with `noise.margin` added.
    """

    def __init__(self, samples: Samples, noise: Array) -> None:
        problem = samples.problem
        dynamics = problem.derived(full_state).derived(Dynamics)
        self.samples = samples
        self.dynamics = dynamics
        # The proof needs no inflation. It keeps the truth in even if the bounds are a little off.
        self._inflation = 1 + problem.noise.margin
        self.noise = self._inflation * noise + LEAST_NOISE
        self._switch_values = problem.derived(SwitchValues) if dynamics.equations.switches else None
        z = np.hstack([samples.guesses[:-1], samples.commands]) / dynamics.scale
        self._v = dynamics.arguments(z, np.zeros(dynamics.n_unknowns))
        self._varying = np.r_[: dynamics.n, dynamics.own : self._v.shape[1]]
        self._columns = self._column_indices()

    def slices(self, boxes: Boxes) -> Array:
        """Return into how many slices each unknown is best cut for N, shape (unknowns,)."""
        v, radii = (each[SOME] for each in self._arguments(boxes))
        return slice_counts(self.dynamics, v, radii, self._least_slack(v, radii))

    def system(self, boxes: Boxes, slices: Array) -> BoundedSystem:
        """Return a system that holds every motion within the boxes."""
        v, radii = self._arguments(boxes)
        offset, doubt = remainder(self.dynamics, v, radii, slices)
        return self._system(boxes, v, radii, point=v, offset=offset, slack=self.noise + doubt)

    def hopeful_system(self, boxes: Boxes, states: Array, unknowns: Array) -> BoundedSystem:
        """Return the system if the tangent at some states and unknowns were exact.

        It proves nothing. Its switches are those of a motion that is known exactly.
        """
        v, radii = self._arguments(boxes, np.array([states, states]))
        point = v.copy()
        point[:, : self.dynamics.n] = states[:-1]
        point[:, v.shape[1] - len(unknowns) :] = unknowns
        slack = np.tile(self.noise, (len(v), 1))
        return self._system(boxes, v, radii, point=point, offset=0 * slack, slack=slack)

    def coarseness(self, boxes: Boxes, slices: Array) -> float:
        """Return about the mean of log(1 + N / (w + the disturbances' effect))."""
        v, radii = (each[SOME] for each in self._arguments(boxes))
        _, doubt = remainder(self.dynamics, v, radii, slices)
        return coarseness(doubt, self._least_slack(v, radii))

    def _least_slack(self, v: Array, radii: Array) -> Array:
        """Return w plus the disturbances' effect, for the file's own states."""
        dynamics = self.dynamics
        # A motor's equation has no W to speak of, and its error shows in the others.
        n = len(self.samples.problem.states)
        disturbed = slice(dynamics.own, dynamics.own + dynamics.nd)
        with np.errstate(all="ignore"):
            slope = dynamics.tangent(v)[1][:, :n, disturbed]
            return self.noise[:n] + (np.abs(slope) * radii[:, None, disturbed]).sum(axis=2)

    def _arguments(self, boxes: Boxes, visited: Array | None = None) -> tuple[Array, Array]:
        """Return the middle and the radius of each transition's v, shape (k - 1, len(v))."""
        dynamics = self.dynamics
        own = dynamics.own
        v = self._v.copy()
        radii = np.zeros_like(v)
        v[:, : dynamics.n], radii[:, : dynamics.n] = middle_and_radius(boxes.states[:, :-1])
        radii[:, own : own + dynamics.nd] = self._inflation
        unknowns = slice(own + dynamics.nd, None)
        v[:, unknowns], radii[:, unknowns] = middle_and_radius(boxes.unknowns)
        if self._switch_values is not None:
            middle, half = self._switches(boxes.states if visited is None else visited, boxes)
            first = own + len(dynamics.equations.disturbances)
            v[:, first : first + middle.shape[1]] = middle
            radii[:, first : first + half.shape[1]] = half
        return v, radii

    def _switches(self, states: Array, boxes: Boxes) -> tuple[Array, Array]:
        """Return what the switches can have been in each sample, by the file's own equations."""
        assert self._switch_values is not None
        dynamics = self.dynamics
        n = len(self.samples.problem.states)
        sides = np.array([-1.0, 1.0])[:, None, None]
        start = (states[:, :-1] + sides * self.noise) * dynamics.scale[: dynamics.n]
        acting = self.samples.acting
        inputs = np.array([acting, acting])
        if dynamics.n > n:
            # A motor goes straight from where it is towards its command.
            inputs = sides * np.maximum(sides * inputs, sides * start[:, :, n:])
        low, high = dynamics.unknowns(boxes.unknowns)
        return self._switch_values.from_boxes(start[:, :, :n], inputs, low, high)

    def _system(
        self, boxes: Boxes, v: Array, radii: Array, point: Array, offset: Array, slack: Array
    ) -> BoundedSystem:
        n = self.dynamics.n
        after, after_radii = middle_and_radius(boxes.states[:, 1:])
        with np.errstate(all="ignore"):
            y, slope = self.dynamics.tangent(point)
            slope = slope[:, :n, self._varying]
            moves = (v - point)[:, self._varying, None]
            miss = (after - y[:, :n] - offset - (slope @ moves)[..., 0]) / slack
            terms = [slope * radii[:, None, self._varying], -after_radii[..., None]]
            rows = np.concatenate(terms, axis=2) / slack[..., None]
            is_known = np.abs(rows).sum(axis=2) + np.abs(miss) + slack < HUGE
        is_known &= self.samples.is_linked[:, None]
        rows = rows[is_known]
        starts = rows.shape[1] * np.arange(len(rows) + 1)
        shape = (len(rows), int(self._columns.max()) + 1)
        S = sparse.csr_matrix((rows.ravel(), self._columns[is_known].ravel(), starts), shape)
        S.eliminate_zeros()
        return BoundedSystem(S, miss[is_known])

    def _column_indices(self) -> Array:
        """Return the entry of ξ for each term of each equation, shape (k - 1, n, terms)."""
        dynamics = self.dynamics
        count = len(self._v)
        unknowns = dynamics.n_unknowns
        states = unknowns + np.arange((count + 1) * dynamics.n).reshape(count + 1, dynamics.n)
        # An unknown that changes is one more disturbance.
        changes = dynamics.equations.changes
        size = dynamics.nd + int(changes.sum())
        free = states.max() + 1 + np.arange(count * size).reshape(count, size)
        p = np.tile(np.arange(unknowns), (count, 1))
        p[:, changes] = free[:, dynamics.nd :]
        before = np.hstack([states[:-1], free[:, : dynamics.nd], p])
        shared = np.repeat(before[:, None], dynamics.n, axis=1)
        return np.concatenate([shared, states[1:, :, None]], axis=2)


def middle_and_radius(box: Array) -> tuple[Array, Array]:
    """Return those of a box of shape (2, ...)."""
    return (box[1] + box[0]) / 2, (box[1] - box[0]) / 2

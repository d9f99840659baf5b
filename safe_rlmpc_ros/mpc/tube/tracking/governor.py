"""Which steady state one tube's plan should end in. Safety never rests on this choice."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.mpc.policy import Situation
from safe_rlmpc_ros.mpc.tube.tracking.mpc import TrackingMpc
from safe_rlmpc_ros.sets.noise import EXTRAPOLATION

# In scales. A target further from the state is drawn in to this, which spares the QP's digits.
FARTHEST_TARGET = 1e4
# In scales: how far towards a trajectory's end a plan is asked to come to rest.
FARTHEST_END = 3.0


@dataclass(eq=False, slots=True)
class Aim:
    """Where the plant is to settle. Each tube makes its own goal of it.

    Attributes:
        target: A state target, shape (n,), or `None` to settle at `reference`.
        reference: θ's own steady state, shape (nx + nu,).
        load: The residual to make up for, shape (nx,).
    """

    target: Array | None
    reference: Array
    load: Array


class ReferenceGovernor:
    """Goals for one tracking MPC, and steps towards them. Each is a steady state (x_r, u_r)."""

    def __init__(self, tracker: TrackingMpc) -> None:
        self.tracker = tracker
        self._system = tracker.problem.system
        self._surely_near = FARTHEST_TARGET * float(self._system.scale.min())
        # The last goal is kept, with the aim that it was found for.
        self._aim: Aim | None = None
        self._goal = tracker.mpc.parameters.reference

    def goal(self, state: Array, aim: Aim) -> Array:
        """Return the admissible steady state best for the target, or nearest to the reference."""
        tracker = self.tracker
        own = tracker.mpc.parameters.reference
        if aim is self._aim:
            return self._goal
        self._aim = aim
        self._goal = own
        # The tube's own reference always has room, even where no other has any to spare.
        with suppress(ParameterError):
            if aim.target is not None:
                near = self._drawn_in(state, aim.target)
                self._goal = tracker.references.best(aim.reference, near, aim.load)
            elif aim.load.any():
                shifted = aim.reference + tracker.load.shift.dot(aim.load)
                self._goal = tracker.references.nearest(aim.reference, shifted)
            elif aim.reference is not own:
                self._goal = tracker.references.nearest(aim.reference, aim.reference)
        return self._goal

    def resting_place(self, state: Array, situation: Situation) -> Array:
        """Return where a task's plan had best end: near the trajectory, or else near the plant."""
        if situation.desired is not None or situation.preview is None:
            return self.nearest(state)
        end = situation.preview[-1]
        scale = self._system.scale[: situation.preview.shape[1]]
        here = state[: len(end)]
        near = within(end, here, FARTHEST_END * scale)
        return self.nearest(np.concatenate([near, state[len(end) :]]))

    def admissible(self, place: Array) -> Array:
        """Return the steady state nearest to `place` that leaves this tube room."""
        with suppress(ParameterError):
            return self.tracker.references.nearest(place, place)
        return self.tracker.mpc.parameters.reference

    def distance(self, start: Array, goal: Array) -> float:
        """Return the greatest difference in any signal, as a share of its scale."""
        if goal is start:
            return 0.0
        return max(map(abs, ((goal - start) / self._system.scale).tolist()))

    def step(self, start: Array, goal: Array, most: float) -> Array:
        """Return the point on the way to `goal` that is at most `most` scales from `start`."""
        distance = self.distance(start, goal)
        return goal if distance <= most else start + most / distance * (goal - start)

    def creep(self, start: Array, goal: Array) -> Array:
        """Return a step so short that, however many follow, no signal is disturbed much.

        A reference that moves by at most δ a sample leaves (x, u) within Σ |lift A_K^j δ| of it.
        That is kept to `EXTRAPOLATION` of each signal's scale.
        """
        if goal is start:
            return goal
        move = np.abs(self._coordinates.dot(goal - start))
        peak = float(self._peak_gain.dot(move).max())
        return goal if peak <= EXTRAPOLATION else start + EXTRAPOLATION / peak * (goal - start)

    def nearest(self, state: Array) -> Array:
        """Return the steady state that the feedback reaches from `state` at the least cost."""
        own = self.tracker.mpc.parameters.reference
        return own + self._towards_state.dot(state - own[: len(state)])

    def placed(self, start: Array, columns: Array, values: Array) -> Array:
        """Return the steady state nearest to `start` that has `values` in `columns` of (x, u)."""
        basis = self._system.steady_basis
        unit = self._system.scale[columns]
        move = np.linalg.lstsq(
            basis[columns] / unit[:, None], (values - start[columns]) / unit, 1e-9
        )
        return start + basis @ move[0]

    def bumpless(self, state: Array, action: Array, start: Array) -> Array:
        """Return a steady state near `start` for which the feedback gives `action` in `state`."""
        basis = self._system.steady_basis
        nx = len(state)
        K = self.tracker.feedback.K
        unit = self._system.scale[nx:]
        missing = (action - start[nx:] + K.dot(state - start[:nx])) / unit
        effect = (basis[nx:] + K @ basis[:nx]) / unit[:, None]
        return start + basis @ np.linalg.lstsq(effect, missing, rcond=1e-6)[0]

    def _drawn_in(self, state: Array, target: Array) -> Array:
        """Return the target, or a point on the way if it is over `FARTHEST_TARGET` away."""
        if math.dist(target.tolist(), state.tolist()[: len(target)]) <= self._surely_near:
            return target
        here = state[: len(target)]
        most = FARTHEST_TARGET * self._system.scale[: len(target)]
        if (np.abs(target - here) <= most).all():
            return target
        # It moves on with the state, so it is no answer to keep.
        self._aim = None
        return within(target, here, most)

    @cached_property
    def _coordinates(self) -> Array:
        """The matrix from a move between steady states to its coordinates in `steady_basis`."""
        return self._system.steady_basis.T / self._system.scale**2

    @cached_property
    def _peak_gain(self) -> Array:
        """Σ |lift A_K^j basis| in scales, with the step itself, shape (nx + nu, coordinates)."""
        feedback = self.tracker.feedback
        system = self._system
        errors = system.steady_basis[: system.nx].T[None]
        power = feedback.A_K
        while len(errors) < self.tracker.tightening.steps and errors.size < 2**20:
            errors = np.concatenate([errors, errors @ power.T])
            power = power @ power
        total = np.abs(errors @ feedback.lift.T).sum(axis=0).T + np.abs(system.steady_basis)
        return total / system.scale[:, None]

    @cached_property
    def _towards_state(self) -> Array:
        """The projection of a state on the steady states, in the norm of P."""
        basis = self._system.steady_basis
        P = self.tracker.feedback.P
        states = basis[: len(P)]
        return basis @ np.linalg.pinv(states.T @ P @ states, 1e-12, True) @ states.T @ P


def within(values: Array, centre: Array, most: Array) -> Array:
    """Return `values`, each drawn in to at most `most` from `centre`."""
    return np.minimum(np.maximum(values, centre - most), centre + most)

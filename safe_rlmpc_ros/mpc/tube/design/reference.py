"""The reference: steady states that leave room for the tube, and moves between them."""

from functools import cached_property

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.mpc.qp.backend import SolverOptions
from safe_rlmpc_ros.mpc.qp.program import LeastNormQp
from safe_rlmpc_ros.mpc.steady_state import SteadyProjection
from safe_rlmpc_ros.mpc.tube.design.cache import tightening_for
from safe_rlmpc_ros.mpc.tube.design.tightening import Tightening
from safe_rlmpc_ros.mpc.tube.long_run import noise_mean, settled_error
from safe_rlmpc_ros.mpc.tube.parameters import TubeParameters
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.evidence import Evidence

# The share of `Tightening.clearance` that a reference keeps where the tube barely fits.
LEAST_CLEARANCE = 0.1


class AdmissibleReferences:
    """The steady states with room for a tube, and a distance |(x, u) - goal|²_weight among them.

    Args:
        tightening: The tube to make room for.
        weight: Positive semidefinite, shape (nx + nu, nx + nu).
        shift: From the mean of w to the move of the goal that makes up for it, shape (nx + nu, nx).
            By default, the move of least stage cost.
    """

    def __init__(self, tightening: Tightening, weight: Array, shift: Array | None = None) -> None:
        self._tightening = tightening
        self._given_shift = shift
        system = tightening.problem.system
        self._system = system
        basis = system.steady_basis
        curvature = basis.T @ weight @ basis
        tie_break = 1e-9 * (np.trace(curvature) or 1.0) * np.eye(len(curvature))
        self._whitened = basis @ np.linalg.inv(np.linalg.cholesky(curvature + tie_break)).T
        self._pull = self._whitened.T @ weight
        rows = system.limit_rows @ self._whitened / system.limit_scale[:, None]
        self._program = LeastNormQp(rows, SolverOptions())
        self._steady = SteadyProjection(system)
        # A tube that barely fits is better than none, so the clearance gives way first.
        self._needs = [tightening.width + s * tightening.clearance for s in (1.0, LEAST_CLEARANCE)]
        # The last answer of `_at_zero_target` is kept, with its arguments.
        self._last_start: Array | None = None
        self._last_bias: Array | None = None
        self._zero_target_outputs = np.zeros(0)

    def prepare(self) -> None:
        """Set the solver up now, so that no sample has to."""
        self._program.prepare()
        _ = self._shift, self._target_gain

    def nearest(self, start: Array, goal: Array) -> Array:
        """Return the steady state nearest to `goal`, shape (nx + nu,).

        Where the weight is indifferent, it stays near `start`, which is any steady state.

        Raises:
            ParameterError: If the tube fits around no steady state.
        """
        free = start + self._whitened.dot(self._pull.dot(goal - start))
        room = self._tightening.room(free)
        for need in self._needs:
            lacking = need - room
            if lacking.item(lacking.argmax()) <= 0:
                return self._steady(free)
            optimum = self._program.solve((lacking / self._system.limit_scale).ravel())
            if optimum:
                return self._steady(free + self._whitened.dot(optimum.y))
        raise ParameterError(_why_no_reference(self._tightening, start))

    def best(self, start: Array, target: Array, bias: Array) -> Array:
        """Return the steady state at which the plant settles nearest `target`, for w's mean."""
        if start is not self._last_start or bias is not self._last_bias:
            self._zero_target_outputs = self._at_zero_target(start, bias)
            self._last_start = start
            self._last_bias = bias
        # One product gives the best of all steady states, and what it lacks of each side's room.
        outputs = self._target_gain.dot(target)
        outputs += self._zero_target_outputs
        if max(outputs.tolist()[len(start) :]) <= 0:
            return self._steady(outputs[: len(start)])
        return self.nearest(start, self._system.target(target) + self._shift.dot(bias))

    def _at_zero_target(self, start: Array, bias: Array) -> Array:
        goal = self._system.target(np.zeros(self._system.measured)) + self._shift.dot(bias)
        free = start + self._whitened.dot(self._pull.dot(goal - start))
        return np.append(free, self._needs[0] - self._tightening.room(free))

    @cached_property
    def _target_gain(self) -> Array:
        """The effect of the target on the best steady state, and on the room that it lacks."""
        moves = self._whitened @ self._pull[:, : self._system.measured]
        rows = self._system.limit_rows @ moves
        return np.vstack([moves, rows, -rows])

    @cached_property
    def _shift(self) -> Array:
        """The given one, or else the matrix from the mean of w to that of (x_r, u_r) - (x, u)."""
        if self._given_shift is not None:
            return self._given_shift
        feedback = self._tightening.feedback
        return -feedback.lift @ settled_error(feedback, np.eye(self._system.nx))


def nearest_admissible(tightening: Tightening, reference: Array) -> Array:
    """Return `reference` if it leaves the tube room, or else the nearest steady state that does."""
    if (tightening.room(reference) >= tightening.width + 0.5 * tightening.clearance).all():
        return reference
    distance = np.diag(tightening.problem.system.scale**-2.0)
    return AdmissibleReferences(tightening, distance).nearest(reference, reference)


def best_reference(tightening: Tightening, start: Array, target: Array, bias: Array) -> Array:
    """Return the admissible steady state of least long-run cost, for noise with mean `bias`."""
    references = AdmissibleReferences(tightening, tightening.problem.system.weight)
    return references.best(start, target, bias)


def _why_no_reference(tightening: Tightening, reference: Array) -> str:
    system = tightening.problem.system
    ranges = tightening.sides.sum(axis=0)
    needs = tightening.width.sum(axis=0)
    row = int((needs / ranges).argmax())
    if needs[row] >= ranges[row]:
        return (
            f"the tube needs {needs[row]:.4g} of {system.limits.names[row]}'s range of "
            f"{ranges[row]:.4g}, which is {needs[row] - ranges[row]:.4g} too much, so no safe plan "
            "exists."
        )
    try:
        tightening.require_room(reference)
    except ParameterError as error:
        return f"no steady state leaves room for the tube. At the nearest try, {error}"
    return "no steady state leaves enough room for the tube."


def with_room(problem: Problem, theta: TubeParameters) -> TubeParameters:
    """Return θ with its reference moved no further than its tube needs."""
    tightening = tightening_for(problem, theta.H, theta.M, theta.m)
    reference = nearest_admissible(tightening, theta.reference)
    return theta if reference is theta.reference else theta.with_reference(reference)


def towards_target(
    problem: Problem, theta: TubeParameters, target: Array, evidence: Evidence, share: float = 1.0
) -> TubeParameters:
    """Return θ with its reference a `share` of the way to the admissible one of least cost."""
    tightening = tightening_for(problem, theta.H, theta.M, theta.m)
    bias = noise_mean(tightening, evidence)
    move = best_reference(tightening, theta.reference, target, bias) - theta.reference
    # Creeping on by ever smaller amounts would rebuild the tube at every batch.
    distance = np.abs(move / problem.system.scale).max()
    if distance < 1e-7 or share == 0:
        return theta
    return theta.with_reference(theta.reference + (share if distance > 1e-3 else 1.0) * move)

"""One learning step of the tube MPC: an estimator's advice, made safe and checked exactly."""

import itertools
from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.learning.estimator import Batch, Estimate, Estimator
from safe_rlmpc_ros.learning.step_program import StepData, StepProgram
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.tube.design.reference import towards_target, with_room
from safe_rlmpc_ros.mpc.tube.learning.coordinates import Coordinates
from safe_rlmpc_ros.mpc.tube.learning.critic import with_value_of
from safe_rlmpc_ros.mpc.tube.learning.local_models import (
    cost_model,
    gain_margin_model,
    loss_model,
    room_model,
)
from safe_rlmpc_ros.mpc.tube.learning.slow_loops import thinning_stride
from safe_rlmpc_ros.mpc.tube.long_run import cost_at_mean, noise_mean
from safe_rlmpc_ros.mpc.tube.mpc import TubeMpc
from safe_rlmpc_ros.mpc.tube.robustness.step import require_robustness
from safe_rlmpc_ros.sets.evidence import Evidence
from safe_rlmpc_ros.sets.noise import noise_rules

# The bounds of the trust radius.
MIN_RADIUS = 0.02
MAX_RADIUS = 0.5
# The tube's width has a kink in M wherever a facet faces a limit squarely. A step that fails there
# must not hold H back, so the two take turns, each with its own trust radius.
TURNS = ("H", "H", "H", "M")


class TubeStep:
    """Fits W, moves the reference a share of the way to the best one, then follows the estimator.

    The middle part is what makes the cost fall on any plant. Fitting values does not promise that,
    and a discounted gradient stops short of the best steady state. `learning.progress: 0` leaves
    the estimator on its own.

    Args:
        estimator: Gives the direction of the last part. With None, that part is left out.
        gets_thinned_batches: Whether the caller thins the batches of a slow loop.

    Attributes:
        has_critic: Whether the estimator's last advice came with a TD error.
    """

    def __init__(self, estimator: Estimator | None, gets_thinned_batches: bool = False) -> None:
        self._estimator = estimator
        self.has_critic = False
        self._gets_thinned_batches = gets_thinned_batches
        self._followed_model = False
        self._radii = {"H": MAX_RADIUS / 2, "M": MAX_RADIUS / 4}
        self._turns = itertools.cycle(TURNS)
        self._program = StepProgram()

    def improve(
        self, mpc: TubeMpc, batch: Batch, evidence: Evidence, batches: int = 1
    ) -> tuple[Parameters, float | None]:
        """Return better parameters, and the batch's TD error if the estimator has one.

        A step that stands for several `batches` makes the progress of them all.
        """
        progress = mpc.problem.learning.progress
        share = progress * sum((1 - progress) ** earlier for earlier in range(batches))
        anchor = _anchor(mpc, batch.target, evidence, share)
        if self._is_models_turn(mpc):
            stepped = self._follow(None, Coordinates(anchor, evidence), batch.target, evidence)
            return with_value_of(stepped, source=mpc, step=None), None
        coordinates = Coordinates(mpc, evidence)
        estimate = None if self._estimator is None else self._estimator.estimate(coordinates, batch)
        if estimate is None:
            return with_value_of(anchor, source=mpc, step=None), None
        if anchor is not mpc:
            coordinates = Coordinates(anchor, evidence)
        stepped = self._follow(estimate, coordinates, batch.target, evidence)
        self.has_critic = estimate.td_error is not None
        return with_value_of(stepped, source=mpc, step=estimate.initial_cost), estimate.td_error

    def _follow(
        self, estimate: Estimate | None, coordinates: Coordinates, target: Array, evidence: Evidence
    ) -> TubeMpc:
        """Return the MPC after the constrained step, or the anchor if the exact check fails.

        With no `estimate`, the step descends the model of the long-run cost.
        """
        anchor = coordinates.mpc
        problem = anchor.problem
        turn = next(self._turns) if estimate and coordinates.normals else "H"
        free = _free_coordinates(coordinates, turn)
        loss = None
        if estimate is not None:
            loss = loss_model(estimate, coordinates, free)
            if loss is None:
                return anchor
        cost = anchor.expected_cost(evidence, target)
        root, slope = cost_model(coordinates, target, evidence, cost)
        if loss is None:
            gradient = slope[free]
            jacobian = np.pad(np.sqrt(2) * root, [(0, 0), (0, len(free) - len(root))])
        else:
            gradient, jacobian = loss
        room_rows, room_spare = room_model(coordinates)
        margin_rows, margin_spare = gain_margin_model(coordinates)
        data = StepData(
            gradient=gradient,
            jacobian=jacobian,
            radius=self._radii[turn],
            rows=np.concatenate([room_rows, margin_rows])[:, free],
            spare=np.concatenate([room_spare, margin_spare]),
            root=root,
            slope=slope[free],
        )
        found = self._program.solve(data)
        if found is None:
            return anchor
        step = np.zeros(coordinates.size)
        step[free] = found

        # The program knew only local models, so check the step exactly.
        try:
            stepped = TubeMpc(problem, coordinates.move(step))
            require_robustness(stepped, anchor)
        except ParameterError:
            stepped = anchor
        is_worse = stepped.expected_cost(evidence, target) >= cost
        # The cost does not see the far limits, so M could give the feasible set away for nothing.
        is_wider = turn == "M" and _total_width(stepped) > _total_width(anchor)
        if stepped is anchor or (problem.learning.refuse_worse and (is_worse or is_wider)):
            self._radii[turn] = max(self._radii[turn] / 2, MIN_RADIUS)
            return anchor
        self._radii[turn] = min(self._radii[turn] * 1.5, MAX_RADIUS)
        return stepped

    def _is_models_turn(self, mpc: TubeMpc) -> bool:
        """Say whether to descend the long-run cost's model in place of the estimator's loss.

        A slow loop's thinned batch says little about H, so there the two take turns.
        """
        settings = mpc.problem.learning
        uses_model = settings.progress > 0 and settings.refuse_worse
        takes_turns = self._gets_thinned_batches and uses_model and thinning_stride(mpc) > 1
        self._followed_model = takes_turns and not self._followed_model
        return self._followed_model


def _free_coordinates(coordinates: Coordinates, turn: str) -> Array:
    """Return the indices that a step may change: the reference's, and those of H or of M."""
    normals_start = coordinates.size - coordinates.normals
    if turn == "H":
        return np.arange(normals_start)
    return np.append(np.arange(coordinates.references), np.arange(normals_start, coordinates.size))


def _total_width(mpc: TubeMpc) -> float:
    """Return what the tube takes from all near limits together, each in its own scale."""
    system = mpc.problem.system
    shares = mpc.tube.tightening.width / system.limit_scale
    return float(shares[system.near_sides].sum())


def _anchor(mpc: TubeMpc, target: Array, evidence: Evidence, share: float) -> TubeMpc:
    """Return the MPC that the estimator's step starts from.

    Its W is fitted to the evidence, and its reference has gone `share` of the way to the best one.
    """
    problem = mpc.problem
    theta = mpc.parameters
    offsets = noise_rules(problem).fitted_offsets(theta.M, evidence)[0]
    fitted = theta if np.array_equal(offsets, theta.m) else replace(theta, m=offsets)
    try:
        fitted = with_room(problem, fitted)
        moved = towards_target(problem, fitted, target, evidence, share)
        if moved.has_policy_of(theta):
            return mpc
        bias = noise_mean(mpc.tube.tightening, evidence)
        # A reference that has crept into its clearance is already better than the aim.
        best = min(
            (fitted, moved),
            key=lambda each: cost_at_mean(mpc.feedback, each.reference, target, bias),
        )
        return mpc if best.has_policy_of(theta) else TubeMpc(problem, best)
    except ParameterError:
        return mpc

"""One learning step of the tube MPC: an estimator's advice, made safe and checked exactly."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.learning.chart import Chart
from safe_rlmpc_ros.learning.critic import refitted_value, with_value_of
from safe_rlmpc_ros.learning.estimator import Batch, Estimate, Estimator
from safe_rlmpc_ros.learning.local_models import (
    cost_model,
    gain_margin_model,
    loss_model,
    room_model,
)
from safe_rlmpc_ros.learning.step_program import StepData, best_step
from safe_rlmpc_ros.mpc.base import Mpc
from safe_rlmpc_ros.mpc.long_run import long_run_cost, noise_moments
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.reference import towards_target, with_room
from safe_rlmpc_ros.mpc.tube_mpc import TubeMpc
from safe_rlmpc_ros.sets.evidence import Evidence
from safe_rlmpc_ros.sets.noise import noise_rules

MIN_RADIUS, MAX_RADIUS = 0.02, 0.5
# The tube's width has a kink in M wherever a facet faces a limit squarely. A step that fails there
# must not hold H back, so the two take turns, each with its own trust radius.
TURNS = ("H", "H", "H", "M")
# A step pays for itself if it takes this share off the cost. Rests grow from two batches to 32.
WORTHWHILE = 1e-4
MAX_DOUBLINGS = 5


class TubeStep:
    """Fits W, moves the reference a share of the way to the best one, then follows the estimator.

    The middle part is what makes the cost fall on any plant. Fitting values does not promise that,
    and a discounted gradient stops short of the best steady state. `learning.progress: 0` leaves
    the estimator on its own.
    """

    def __init__(self, estimator: Estimator, may_rest: bool) -> None:
        self._estimator, self._may_rest = estimator, may_rest
        self._radii = {"H": MAX_RADIUS / 2, "M": MAX_RADIUS / 4}
        self._turns = itertools.cycle(TURNS)
        self._unpaid, self._rest = 0.0, 0
        self._circumstances = np.zeros(0)
        self._has_critic = False
        # The active MPC, and the same with the value fitted since it became so.
        self._refitted: tuple[Mpc, TubeMpc] | None = None

    def improve(
        self, mpc: Mpc, batch: Batch, evidence: Evidence
    ) -> tuple[Parameters, float | None]:
        """Return better parameters, and the batch's TD error if the estimator has one."""
        assert isinstance(mpc, TubeMpc)
        active = mpc
        if self._refitted is not None and self._refitted[0] is active:
            mpc = self._refitted[1]
        if self._is_resting(mpc, batch, evidence):
            return self._refit(active, mpc, batch) if self._has_critic else (mpc.parameters, None)
        stepped = anchor = _anchor(mpc, batch.target, evidence)
        chart = Chart(mpc, evidence)
        estimate = self._estimator.estimate(chart, batch)
        if estimate is not None:
            chart = chart if anchor is mpc else Chart(anchor, evidence)
            stepped = self._follow(estimate, chart, batch.target, evidence)
            self._has_critic = estimate.td_error is not None
        self._plan_rest(mpc, stepped, batch, evidence)
        theta = with_value_of(stepped, mpc, estimate.initial_cost if estimate else None)
        return theta, estimate.td_error if estimate else None

    def _refit(self, active: Mpc, mpc: TubeMpc, batch: Batch) -> tuple[Parameters, float | None]:
        """Fit the value alone. That changes no command, so it need not be a switch of its own."""
        theta, td_error = refitted_value(mpc, batch)
        # The paper's constrained rule updates at every sample.
        if mpc.problem.learning.update == "constrained":
            return theta, td_error
        self._refitted = (active, TubeMpc(mpc.problem, theta))
        return active.parameters, td_error

    def _is_resting(self, mpc: TubeMpc, batch: Batch, evidence: Evidence) -> bool:
        """Say whether to spare the processor. Any change in the circumstances ends a rest."""
        if not np.array_equal(_circumstances(mpc, batch, evidence), self._circumstances):
            self._unpaid, self._rest = 0.0, 0
        self._rest -= 1
        return self._may_rest and self._rest >= 0

    def _plan_rest(self, old: TubeMpc, new: TubeMpc, batch: Batch, evidence: Evidence) -> None:
        """Rest twice as long for each step, past a few, that the gains have not paid for."""
        before, after = (mpc.expected_cost(evidence, batch.target) for mpc in (old, new))
        paid = (1 - after / before) / WORTHWHILE if after < before else 0.0
        self._unpaid = min(max(self._unpaid + 1 - paid, 0.0), len(TURNS) + MAX_DOUBLINGS)
        self._rest = int(2 ** (self._unpaid - len(TURNS))) if self._unpaid > len(TURNS) else 0
        self._circumstances = _circumstances(new, batch, evidence)

    def _follow(
        self, estimate: Estimate, chart: Chart, target: Array, evidence: Evidence
    ) -> TubeMpc:
        """Return the MPC after the constrained step, or the anchor if the exact check fails."""
        anchor, problem = chart.mpc, chart.mpc.problem
        turn = next(self._turns) if chart.normals else "H"
        free = np.arange(chart.size - chart.normals)
        if turn == "M":
            free = np.append(free[: chart.references], np.arange(len(free), chart.size))
        objective = loss_model(estimate, chart, free)
        if objective is None:
            return anchor
        cost = anchor.expected_cost(evidence, target)
        root, slope = cost_model(chart, target, evidence, cost)
        rows, spare = map(
            np.concatenate, zip(room_model(chart), gain_margin_model(chart), strict=True)
        )
        radius = np.array(self._radii[turn])
        found = best_step(StepData(*objective, radius, rows[:, free], spare, root, slope[free]))
        if found is None:
            return anchor
        step = np.zeros(chart.size)
        step[free] = found
        try:
            stepped = TubeMpc(problem, chart.move(step))
            stepped.require_robustness_of(anchor)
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


def _circumstances(mpc: TubeMpc, batch: Batch, evidence: Evidence) -> Array:
    """Return the target, the reference, W, and any reach of the noise over half of W's margin."""
    theta = mpc.parameters
    reach = evidence.reach(theta.M)[0]
    is_close = reach * (1 + mpc.problem.noise.margin / 2) > theta.m
    return np.concatenate([batch.target, theta.reference, theta.m, np.where(is_close, reach, 0.0)])


def _total_width(mpc: TubeMpc) -> float:
    """Return what the tube takes from all near limits together, each in its own scale."""
    system = mpc.problem.system
    shares = mpc.tube.tightening.width / system.limit_scale
    return float(shares[system.near_sides].sum())


def _anchor(mpc: TubeMpc, target: Array, evidence: Evidence) -> TubeMpc:
    """Return the MPC with W fitted to the evidence, and the reference's assured progress made."""
    problem, theta = mpc.problem, mpc.parameters
    offsets = noise_rules(problem).fitted_offsets(theta.M, evidence)[0]
    fitted = theta if np.array_equal(offsets, theta.m) else replace(theta, m=offsets)
    try:
        fitted = with_room(problem, fitted)
        moved = towards_target(problem, fitted, target, evidence, problem.learning.progress)
        if moved.has_policy_of(theta):
            return mpc
        moments = noise_moments(mpc.tube.tightening, evidence)
        # A reference that has crept into its clearance is already better than the aim.
        best = min(
            (fitted, moved),
            key=lambda each: long_run_cost(mpc.feedback, each.reference, target, moments),
        )
        return mpc if best.has_policy_of(theta) else TubeMpc(problem, best)
    except ParameterError:
        return mpc

"""Standing still as a plan's ending, for a plant that no feedback can hold.

A wheeled base at rest cannot be steered sideways, so no tube around a held point is bounded. But
one input stops it dead, whatever its state, disturbances and unknowns are. From then on its tube
stays as it is, provided that W too is an error of the motion.
"""

from __future__ import annotations

import math

import casadi
import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.endings.ending import Ending, stop_commands, stopping_stages
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan
from safe_rlmpc_ros.mpc.nonlinear.verification.extent import Extent, Propagation, extent_of
from safe_rlmpc_ros.problem.equations.symbolic import symbols
from safe_rlmpc_ros.problem.schema import Problem

# The tube's feedback weighs an input this much, beside a state.
INPUT_WEIGHT = 0.1
# A plan that is cut short still moves for this many stages.
FEWEST_MOVING = 4
# So many manoeuvres are drawn, each with inputs that are constant in so many parts.
MANOEUVRES = 96
PARTS = 3


class Standstill(Ending):
    """A plan's last stages give the input that stops the plant, with no feedback.

    Args:
        dynamics: The equations.
        stop: That input in scales, shape (m,).

    Raises:
        ProblemError: If the horizon is too short for a plan to move and then stop.
    """

    description = ("each plan ends standing still, where the noise is taken to be zero too",)
    # Along a bend the linearisation is soon wrong.
    step_shares = (1.0, 0.5, 0.2, 0.05, 0.0)
    takes_detours = True
    stops_dead = True

    def __init__(self, dynamics: Dynamics, stop: Array) -> None:
        super().__init__(dynamics)
        problem = dynamics.problem
        self._stop = stop
        self.stop_stages = stopping_stages(problem)
        self.longest_cut = max(dynamics.stages - self.stop_stages - FEWEST_MOVING, 0)
        self.braking_stages = 1
        if problem.system.limits_rates:
            furthest = np.abs(dynamics.outer_bounds[:, dynamics.nx : dynamics.nz] - stop).max(
                axis=0
            )
            is_limited = np.isfinite(dynamics.rate_step)
            ramp = (furthest[is_limited] / dynamics.rate_step[is_limited]).max(initial=0.0)
            self.braking_stages = math.ceil(min(ramp + 1, dynamics.stages - self.stop_stages))
        self.trajectory_counts = np.ones(dynamics.stages + 1)
        # The tubes at rest are the same for any feedback, so there is nothing to search by.
        self.tube_weights = np.append(np.ones(dynamics.n), [INPUT_WEIGHT] * dynamics.m)

    @classmethod
    def of(cls, dynamics: Dynamics) -> Standstill | None:
        """Return this ending if some input stops the plant, and feedback could not hold it."""
        problem = dynamics.problem
        for command in stop_commands(problem):
            if _stops(problem, command) and not _is_steerable(problem, command):
                return cls(dynamics, stop=command / dynamics.scale[dynamics.nx :])
        return None

    def propagation(self, plan: Plan) -> Propagation | None:
        """Return the stage from which the tube stays as it is, if the plan stops in time."""
        still_from = self._still_from(plan)
        if still_from >= self.dynamics.stages:
            return None
        return Propagation(still_from=still_from)

    def moving_samples(self, plan: Plan, extent: Array) -> float:
        """Return the stage from which the plant stands still."""
        return float(self._still_from(plan))

    def is_standing(self, inputs: Array, moving_samples: float) -> Array:
        """Say in which samples only the stop can act."""
        is_after_the_plan = np.arange(inputs.shape[1]) >= moving_samples
        return is_after_the_plan | (inputs == self._stop).all(axis=(0, 2))

    def extent_at_rest(
        self, cells: Cells, noise: Array, points: Array, gains: Array, how: Propagation
    ) -> Extent | None:
        """Return the last box of each plan that stands still from its start."""
        dynamics = self.dynamics
        standing = Propagation(still_from=self.stop_stages - 1, by_sampling=how.by_sampling)
        no_gains = np.zeros((dynamics.stages, dynamics.m, dynamics.nx))
        boxes = []
        for point in points:
            paths = np.tile(point, (len(cells.centres), dynamics.stages, 1))
            found = extent_of(dynamics, cells, noise, paths=paths, gains=no_gains, how=standing)
            if found is None or not found.is_bounded.all():
                return None
            boxes.append(found.boxes[:, -1])
        return Extent(np.stack(boxes, axis=1), np.ones(len(points), dtype=bool))

    def resting_near(self, z: Array, p: Array, bounds: Array) -> tuple[Array, bool]:
        """Return the nearest state within the bounds, since the plant can stand in any."""
        n = self.dynamics.n
        upper, lower = bounds
        point = np.clip(z, lower, upper)
        point[n:] = np.resize(self._stop, len(point) - n)
        return point, True

    def stopped(self, plan: Plan, stage: int) -> Plan:
        """Return `plan` with the stop and no feedback from `stage` on."""
        points = plan.points.copy()
        gains = plan.gains.copy()
        points[stage:, self.dynamics.nx :] = self._stop
        gains[stage:] = 0.0
        return Plan(points, gains)

    def braked(self, plan: Plan, stage: int) -> Plan:
        """Return `plan` with inputs that ramp to the stop from `stage` on, with no feedback."""
        dynamics = self.dynamics
        braked = self.stopped(plan, stage)
        if dynamics.problem.system.limits_rates:
            sent = plan.points[0, dynamics.nx - dynamics.m : dynamics.nx]
            last = plan.points[stage - 1, dynamics.nx :] if stage else sent
            steps = np.arange(1, dynamics.stages - stage + 1)[:, None] * dynamics.rate_step
            braked.points[stage:, dynamics.nx :] = np.clip(self._stop, last - steps, last + steps)
        return braked

    def braking_guesses(self, x: Array, plans: list[Plan]) -> list[Plan]:
        """Return the stop alone, since nothing brakes harder."""
        dynamics = self.dynamics
        no_gain = np.zeros((dynamics.m, dynamics.nx))
        return [Plan.holding(np.append(x, self._stop), no_gain, dynamics.stages)]

    def manoeuvres(
        self, plan: Plan, free: range, input_bounds: Array, seed: int, p: Array | None = None
    ) -> Array:
        """Return inputs that are constant in a few parts.

        Linearised at rest, such a plant cannot see that turning first would get it anywhere.
        """
        dynamics = self.dynamics
        generator = np.random.default_rng(seed)
        upper, lower = np.clip(input_bounds - self._stop, -2.0, 2.0)
        shares = generator.uniform(-1, 1, (MANOEUVRES, PARTS, dynamics.m))
        is_used = generator.random(shares.shape) < 0.8
        shares = np.clip(1.6 * shares, -0.8, 0.8) * is_used
        # Small manoeuvres serve for parking.
        shares *= np.minimum(generator.uniform(0.1, 2.0, (MANOEUVRES, 1, dynamics.m)), 1.0)
        levels = self._stop + shares * np.where(shares > 0, upper, -lower)
        ends = np.sort(generator.uniform(0, free.stop, (MANOEUVRES, PARTS - 1, 1)), axis=1)
        parts = (np.arange(dynamics.stages) > ends).sum(axis=1)
        inputs = np.take_along_axis(levels, parts[..., None], axis=1)
        inputs[:, : free.start] = plan.points[: free.start, dynamics.nx :]
        inputs[:, free.stop :] = self._stop
        if dynamics.problem.system.limits_rates:
            self._limit_rates(inputs, free, last=plan.points[0, : dynamics.nx][-dynamics.m :])
        return inputs

    def _still_from(self, plan: Plan) -> int:
        inputs = plan.points[:, self.dynamics.nx :]
        may_move = (inputs != self._stop).any(axis=1) | plan.gains.any(axis=(1, 2))
        last_move = int(np.flatnonzero(may_move).max(initial=-1))
        return last_move + self.stop_stages

    def _limit_rates(self, inputs: Array, free: range, last: Array) -> None:
        """Smooth the free inputs, from the `last` command down to the stop, with some reserve."""
        dynamics = self.dynamics
        step = 0.8 * dynamics.problem.limits.input_step / dynamics.scale[dynamics.nx :]
        for k in free:
            before = inputs[:, k - 1] if k else last
            reach = (free.stop - k) * step
            can_stop = np.clip(inputs[:, k], self._stop - reach, self._stop + reach)
            inputs[:, k] = np.clip(can_stop, before - step, before + step)


def _stops(problem: Problem, command: Array) -> bool:
    """Say whether the equations with this input reduce, symbol for symbol, to no motion."""
    equations = problem.equations
    assert equations is not None
    s, _, d, p = symbols(*map(equations.right_side.nnz_in, range(4)))
    right = equations.right_side(s, casadi.SX(command), d, p)
    return bool((right if equations.duration else right - s).is_zero())


def _is_steerable(problem: Problem, command: Array) -> bool:
    """Say whether small inputs move the standing plant in every direction."""
    equations = problem.equations
    system = problem.system
    assert equations is not None
    n = system.measured
    (a,) = symbols(len(command))
    right = equations.right_side(
        system.operating_point[:n], a, 0 * equations.half_widths, equations.values
    )
    slope = np.array(casadi.Function("slope", [a], [casadi.jacobian(right, a)])(command))
    scaled = np.nan_to_num(slope) * system.scale[-len(command) :] / system.scale[:n, None]
    return bool(np.linalg.matrix_rank(scaled, 1e-9 * np.abs(scaled).max()) == n)

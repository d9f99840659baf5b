"""Recovery for equations: at the best guess, with back-offs to first order."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan, riccati_gains
from safe_rlmpc_ros.mpc.nonlinear.planning.objective import Objective
from safe_rlmpc_ros.mpc.nonlinear.planning.search import MANOEUVRE_PERIOD, PlanSearch
from safe_rlmpc_ros.mpc.nonlinear.verification.verifier import Verifier
from safe_rlmpc_ros.mpc.qp.backend import SolverOptions
from safe_rlmpc_ros.mpc.recovery.caution import MARGIN
from safe_rlmpc_ros.mpc.recovery.forecast import OPEN, Forecast, Forecaster, Slopes
from safe_rlmpc_ros.mpc.recovery.law import NEAR, Recovery

# Of the central differences that stand in where the equations have no derivative, in scales.
DIFFERENCE = 1e-6
# Over how many scales an expression's steepness is judged.
NEARBY = 0.02
# In scales. A first-order tube says nothing once it is wider, and a limit's sides must not meet.
WIDEST_BACK_OFF = 0.4


class EquationRecovery:
    """One sample's recovery. It brakes at once, and leaves the rest until it is asked.

    Args:
        search: For the state, the model and the situation.
        start: The plan that the sample began with, whose first command may have left already.
        guesses: Plans from which to look for the best way to brake.

    Attributes:
        braking: `None` if the equations are not finite along any of the guesses.
    """

    def __init__(self, search: PlanSearch, start: Plan, guesses: list[Plan]) -> None:
        self._search = search
        self._start = start
        dynamics = search.verifier.dynamics
        self._dynamics = dynamics
        self._fixed = search.fixed
        self._forecaster = EquationForecaster(
            search.verifier, search.weights, search.p, start.points[0]
        )
        settings = dynamics.problem.mpc
        options = SolverOptions(settings.solver, settings.max_iterations)
        moments = (search.situation.deadline, search.situation.last_retry)
        deadline = min((moment for moment in moments if moment is not None), default=None)
        self._recovery = Recovery(
            self._forecaster,
            options,
            deadline,
            self._fixed,
            scene=search.constraints.scene,
            near=_tube_width(search),
        )
        guesses = search.ending.braking_guesses(search.x, guesses)
        with np.errstate(all="ignore"):
            self.braking = self._recovery.braking([self._path(guess) for guess in guesses])

    @property
    def is_outside(self) -> bool:
        """Whether the present state breaks a limit, so that no plan can be verified."""
        assert self.braking is not None
        return self._recovery.is_too_late(self.braking)

    def braking_plan(self) -> Plan:
        """Return `braking` with all its stages, for the next sample to start from."""
        assert self.braking is not None
        return Plan(self.braking.points, self._forecaster.feedback(self.braking))

    def plan(self, goal: Array | None) -> tuple[Plan, tuple[str, ...]]:
        """Return the plan to follow, and the names of what in the scene it may not keep.

        `goal` is the steady z that a robot which is too close to an obstacle may leave for.
        """
        assert self.braking is not None
        situation = self._search.situation
        with np.errstate(all="ignore"):
            forecast = self._recovery.serving(self.braking, situation, self._ways_back, goal)
            plan = self.shortened(forecast)
        if situation.desired is not None:
            # Feedback would change a desired command that is sent a sample from now.
            plan.gains[self._fixed] = 0.0
        is_empty = self._search.constraints.scene.is_empty
        return plan, () if is_empty else self._recovery.unmet(forecast)

    def shortened(self, forecast: Forecast) -> Plan:
        """Return a plan with the MPC's own number of stages, and if it can be, its feedback."""
        search = self._search
        stages = np.minimum(np.arange(self._dynamics.stages), self._forecaster.stages - 1)
        points = forecast.points[stages]
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            gains = search.gains(points)
            if np.isfinite(gains).all():
                return Plan(points, gains)
        return Plan(points, self._forecaster.feedback(forecast)[stages])

    def _ways_back(self) -> list[Array]:
        """Return paths that no slope would suggest, if the plant has manoeuvres.

        They are the last plan's, and now and then a new manoeuvre.
        """
        search = self._search
        free = range(self._fixed, self._dynamics.stages - search.ending.stop_stages - 1)
        inputs = search.manoeuvres(self._start, free)
        if inputs is None:
            return []
        plans = [self._start]
        if search.sample % MANOEUVRE_PERIOD == 0:
            staying = Objective(self._dynamics, self._start.points[0])
            judge = search.judge(staying, back_offs=np.full_like(search.back_offs, MARGIN))
            drawn = judge.best_of(inputs)
            plans += [] if drawn is None else [drawn]
        return [self._path(plan) for plan in plans]

    def _path(self, plan: Plan) -> Array:
        """Return where `plan` leads, after any command that has left already."""
        points = plan.points.copy()
        points[: self._fixed] = self._start.points[: self._fixed]
        return self._forecaster.followed(self._search.x, points, plan.gains)


def _tube_width(search: PlanSearch) -> float:
    """Return how near to an obstacle there may be no verified plan, in metres."""
    if search.padding is None:
        return NEAR
    along_axes = np.linalg.norm(search.padding[:, :-1], axis=1)
    return max(NEAR, float((along_axes + search.padding[:, -1]).max()))


class EquationForecaster(Forecaster):
    """Its limits are the linear ones, and then the expressions.

    Args:
        verifier: For the equations, the ranges of the unknowns, and W.
        weights: For the feedback, shape (nz,).
        p: The best guess at the unknowns.
        z: The present state, with a likely input.
    """

    def __init__(self, verifier: Verifier, weights: Array, p: Array, z: Array) -> None:
        dynamics = verifier.dynamics
        self._dynamics = dynamics
        super().__init__(dynamics.problem)
        self._weights = weights
        self._p = p
        self._noise = verifier.noise
        cells = verifier.cells
        low, high = (cells.centres - cells.radii).min(0), (cells.centres + cells.radii).max(0)
        self._doubt = np.maximum(high - p, p - low)
        self.gain_ratio = self._gain_ratio(z, low, high)
        # In y, the expressions come last but for the rates.
        rates = len(self.system.limits.names) - len(self.problem.limits.names)
        end = dynamics.n + dynamics.ng - rates
        self._expressions = slice(end - len(self.system.expression_scale), end)
        self._units = self._local_units(z)
        is_direct = self._tangent(z[None])[0, self._expressions, self.nx : dynamics.own].any(axis=1)
        self.is_direct = np.append(self.is_direct, is_direct)
        self.is_place = np.append(self.is_place, ~is_direct)
        self.is_hard = np.append(self.is_hard, np.zeros(len(self._units), dtype=bool))

    def advance(self, z: Array) -> Array:
        """Return the next x."""
        dynamics = self._dynamics
        y = dynamics.value(dynamics.arguments(z, self._p))
        return np.concatenate([y[: dynamics.n], z[dynamics.n + self.m :]])

    def followed(self, x: Array, points: Array, gains: Array) -> Array:
        """Return the path that a plan takes from x with allowed inputs, shape (stages, nz).

        A plan that has too few stages holds its last.
        """
        dynamics = self._dynamics
        if self.system.limits_rates:
            stages = np.minimum(np.arange(self.stages), len(points) - 1)
            return super().followed(x, points[stages], gains[stages])
        # The model's own rollout is far quicker, but has the MPC's horizon and knows no rates.
        bounds = dynamics.outer_bounds[:, self.nx : dynamics.nz]
        path = np.zeros((0, dynamics.nz))
        while len(path) < self.stages:
            # Each part begins with the last stage of the one before.
            first = max(len(path) - 1, 0)
            start = path[first, : self.nx] if first else x
            stages = np.minimum(first + np.arange(dynamics.stages), len(points) - 1)
            part = dynamics.rollout(start, points[stages], gains[stages], self._p, bounds)
            path = np.concatenate([path[:first], part])
        return path[: self.stages]

    def excess(self, points: Array) -> Array:
        """Return how far a path breaks each side of each limit, shape (stages, 2, limits)."""
        dynamics = self._dynamics
        linear = super().excess(points)
        if not len(self.system.expression_scale):
            return linear
        g = dynamics.value(dynamics.arguments(points, self._p))[:, self._expressions]
        g /= self._units
        return np.concatenate([linear, np.stack([g, np.full(g.shape, -OPEN)], axis=1)], axis=2)

    def slopes(self, plan: Forecast) -> Slopes:
        """Linearise the equations along a plan."""
        slope = self._tangent(plan.points)
        transitions = self._dynamics.transition(slope)
        gains = self._gains(transitions) if plan.gains is None else plan.gains
        responses = self.responses(transitions, gains)
        return Slopes(gains, responses, self._on_limits(slope, responses))

    def back_offs(self, plan: Forecast) -> Array:
        """Return the half-widths of a first-order tube around `plan`."""
        slope = self._tangent(plan.points)
        transitions = self._dynamics.transition(slope)
        responses = self.responses(transitions, self.feedback(plan), self._pushes(slope))
        widths = np.fmin(np.abs(self._on_limits(slope, responses)).sum(axis=2), WIDEST_BACK_OFF)
        return np.stack([widths, widths], axis=1)

    def feedback(self, plan: Forecast) -> Array:
        """Return a plan's K, shape (stages, m, nx)."""
        return plan.slopes.gains if plan.gains is None else plan.gains

    def _gains(self, transitions: Array) -> Array:
        gains = riccati_gains(transitions, self._weights, stop_stages=1)
        gains[-1] = gains[-2]
        return gains if np.isfinite(gains).all() else np.zeros(gains.shape)

    def _on_limits(self, slope: Array, responses: Array) -> Array:
        """Return how each limit's value follows some changes of z."""
        own = self._dynamics.own
        curved = slope[:, self._expressions, :own] @ responses[:, :own] / self._units[:, None]
        return np.concatenate([self.rows @ responses, curved], axis=1)

    def _local_units(self, z: Array) -> Array:
        """Return how fast each expression changes near z, which makes its excess a distance.

        Its own scale is its change across the whole range, which dwarfs a pillar in a large room.
        """
        dynamics = self._dynamics
        moves = NEARBY * np.vstack([np.zeros(len(z)), np.eye(len(z)), -np.eye(len(z))])
        g = dynamics.value(dynamics.arguments(z + moves, self._p))[:, self._expressions]
        rates = np.nan_to_num(np.abs(g - g[0]), posinf=0.0).max(axis=0) / NEARBY
        return np.where(rates > 0, rates, 1.0)

    def _gain_ratio(self, z: Array, low: Array, high: Array) -> float:
        """Return how many times stronger any input is at z with an unknown at either end."""
        dynamics = self._dynamics
        is_moved = np.eye(len(self._p), dtype=bool)
        ends = np.vstack([self._p, *(np.where(is_moved, end, self._p) for end in (low, high))])
        slope = dynamics.tangent(dynamics.arguments(np.tile(z, (len(ends), 1)), ends))[1]
        gains = np.linalg.norm(np.nan_to_num(slope[:, : dynamics.n, self.system.acting]), axis=1)
        return float((gains / np.maximum(gains[0], 1e-9)).max(initial=1.0))

    def _tangent(self, points: Array) -> Array:
        """Return a finite Jacobian of y, also at a kink or at the edge of the domain."""
        dynamics = self._dynamics
        v = dynamics.arguments(points, self._p)
        slope = dynamics.tangent(v)[1]
        is_finite = np.isfinite(slope)
        if is_finite.all():
            return slope
        moves = DIFFERENCE * np.eye(v.shape[1])
        rise = dynamics.value(v[:, None] + moves) - dynamics.value(v[:, None] - moves)
        differences = np.nan_to_num(rise.swapaxes(1, 2) / (2 * DIFFERENCE), posinf=0.0, neginf=0.0)
        return np.where(is_finite, slope, differences)

    def _pushes(self, slope: Array) -> Array:
        """Return what each source of error, at its largest, adds to the next x at each stage.

        An unknown that is constant is one source. Anything else is a new one at each stage.
        """
        dynamics = self._dynamics
        n = self._dynamics.n
        stages = self.stages
        changes = dynamics.equations.changes
        disturbed = slope[:, :n, dynamics.own : dynamics.own + dynamics.nd]
        doubted = slope[:, :n, dynamics.own + dynamics.nd :] * self._doubt
        noise = np.tile(np.diag(self._noise)[:, self._noise > 0], (stages, 1, 1))
        fresh = np.concatenate([disturbed, doubted[..., changes], noise], axis=2)
        apart = (np.eye(stages)[:, None, :, None] * fresh[:, :, None]).reshape(stages, n, -1)
        pushes = np.concatenate([doubted[..., ~changes], apart], axis=2)
        return np.pad(pushes, ((0, 0), (0, self.nx - n), (0, 0)))

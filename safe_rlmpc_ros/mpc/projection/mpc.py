"""The scalar MPC of Gros and Zanon, section 7.1."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from safe_rlmpc_ros.arrays import Array, as_vector
from safe_rlmpc_ros.errors import ParameterError, ProblemError, SetError, StateError
from safe_rlmpc_ros.mpc.base import BaseMpc, Solution, no_plan
from safe_rlmpc_ros.mpc.parameters import NoiseParameters, Parameters
from safe_rlmpc_ros.mpc.projection.settings import ProjectionSettings
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.evidence import Evidence

STABILITY_MARGIN = 1e-6
_GRID_POINTS = 201
_NOISE_POINTS = 16


@dataclass(frozen=True, eq=False)
class ProjectionParameters(NoiseParameters):
    """θ of the scalar MPC, whose input is the safe one nearest to a_s - K s."""

    K: float
    a_s: float


class ProjectionMpc(BaseMpc):
    """min (u - (a_s - K s))² with A s + B u + offset + w_max <= s_max and the input limits.

    That program has a solution far outside the region of attraction, from where the state
    diverges. So a state counts as feasible only inside the region.

    Attributes:
        drift: The least and the greatest value of w + offset.
        region: The least and the greatest state from which the limits hold for ever.
        input_max: The input's maximum, less `derating` times K.
    """

    parameters: ProjectionParameters

    def __init__(self, problem: Problem, parameters: Parameters | None = None) -> None:
        if parameters is None:
            parameters = first_projection_parameters(problem)
        settings = problem.mpc.own
        if not (
            isinstance(parameters, ProjectionParameters)
            and isinstance(settings, ProjectionSettings)
        ):
            raise ParameterError("a projection MPC needs mpc.kind: projection, K and a_s")
        parameters.require_shapes(K=(), a_s=(), M=(np.size(parameters.m), 1))
        super().__init__(problem, parameters)
        self._required_region = settings.region
        model = problem.linear_model
        limits = problem.limits
        self.A = float(model.A[0, 0])
        self.B = float(model.B[0, 0])
        try:
            self.drift = tuple(float(w[0] + model.offset[0]) for w in self.noise.bounds)
        except SetError as error:
            raise ParameterError(f"the noise set is unusable: {error}") from None
        self.input_min = float(limits.input_min[0])
        self.input_max = float(limits.input_max[0]) - settings.derating * max(parameters.K, 0)
        lowest = float(limits.state_min[0])
        if self.A > 1:
            # Below this, not even the largest input keeps the unstable state from falling.
            lowest = max(lowest, -(self.B * self.input_max + self.drift[0]) / (self.A - 1))
        self.region = (lowest, float(limits.state_max[0]))
        self._rounding = 1e-13 * float(problem.system.limit_scale[0])
        self._require_invariance()

    def solve(self, state: ArrayLike, action: ArrayLike | None = None) -> Solution:
        """Return the safe input nearest to a_s - K s, and its squared distance as the value."""
        x = as_vector(state, 1, "state")
        if not np.isfinite(x).all():
            raise StateError(f"the state {x.tolist()} is not finite")
        feasible = self.region[0] <= x[0] <= self.region[1]
        u = self._policy(x) if action is None else as_vector(action, 1, "action")
        if action is not None:
            feasible = feasible and self.input_min <= u[0] <= self.input_max and self.admits(x, u)
        if not feasible:
            return no_plan(self.problem, x)
        value = float((u - self._unprojected(x))[0] ** 2)
        return Solution(feasible=True, action=u, value=value, state=x)

    def admits(self, state: Array, action: Array) -> bool:
        """Say whether both worst-case next states lie in the region of attraction."""
        nominal = self.A * float(state[0]) + self.B * float(action[0])
        low, high = self.region
        return low <= nominal + self.drift[0] and nominal + self.drift[1] <= high

    def recover(self, state: Array) -> Array:
        """Return the same projection, which saturates towards the region."""
        return self._policy(state)

    def expected_cost(self, evidence: Evidence, state_target: Array) -> float:
        """Return the discounted cost from a state uniform on `mpc.region`, for uniform noise."""
        return self._performance[0]

    def cost_gradient(self) -> Array:
        """Return dJ/d(K, a_s) by the deterministic policy gradient theorem."""
        return self._performance[1]

    def _unprojected(self, states: Array) -> Array:
        return self.parameters.a_s - self.parameters.K * states

    def _highest_safe_input(self, states: Array) -> Array:
        return (self.region[1] - self._rounding - self.drift[1] - self.A * states) / self.B

    def _policy(self, states: Array) -> Array:
        allowed = np.minimum(self._unprojected(states), self._highest_safe_input(states))
        return np.clip(allowed, self.input_min, self.input_max)

    def _require_invariance(self) -> None:
        """Raise `ParameterError` unless the loop is stable and no noise can leave `region`."""
        theta = self.parameters
        low, high = self.region
        pole = self.A - self.B * theta.K
        if abs(pole) > 1 - STABILITY_MARGIN / 2:
            raise ParameterError(f"A - BK is {pole:g}, which is not stable")
        holds_required = low <= min(self._required_region) <= max(self._required_region) <= high
        if not (self.input_min < self.input_max and holds_required):
            raise ParameterError(f"the region of attraction, [{low:g}, {high:g}], lacks mpc.region")
        # The closed loop is piecewise affine, so its extremes are at the ends or at a kink. Kinks
        # with the ceiling are left out: there the next state is as high as it can be.
        kinks = [(theta.a_s - u) / theta.K for u in (self.input_min, self.input_max) if theta.K]
        states = np.array([s for s in (low, high, *kinks) if low <= s <= high and math.isfinite(s)])
        nominal = self.A * states + self.B * self._policy(states)
        slack = self._rounding + 1e-13 * np.abs(states)
        if ((nominal + self.drift[0] < low - slack) | (nominal + self.drift[1] > high)).any():
            raise ParameterError(f"noise can push the state out of [{low:g}, {high:g}]")

    @cached_property
    def _performance(self) -> tuple[float, Array]:
        """The cost J and dJ/d(K, a_s), from a Markov chain on a grid of the reachable states."""
        cost = self.problem.cost
        theta = self.parameters
        gamma = cost.discount
        # Extend the grid downwards until no successor falls below it.
        low = min(self._required_region)
        for _ in range(100):
            grid = np.linspace(low, self.region[1], _GRID_POINTS)
            actions = self._policy(grid)
            nominal = self.A * grid + self.B * actions
            if nominal.min() + self.drift[0] >= low:
                break
            low = nominal.min() + self.drift[0] - 0.05 * (self.region[1] - low)
        shares = (np.arange(_NOISE_POINTS) + 0.5) / _NOISE_POINTS
        successors = nominal[:, None] + self.drift[0] + shares * (self.drift[1] - self.drift[0])
        transition = _interpolation(grid, successors)
        starts = np.linspace(self._required_region[0], self._required_region[1], _GRID_POINTS)
        (start,) = _interpolation(grid, starts[None])

        # Policy evaluation: V = (I - γ P)^-1 ℓ.
        resolvent = np.linalg.inv(np.eye(_GRID_POINTS) - gamma * transition)
        value = resolvent @ cost.stage(grid[:, None], actions[:, None])

        # The policy gradient: the discounted visits, times dQ/da, times dπ/dθ.
        advantage_slope = cost.gradient(grid[:, None], actions[:, None])[1][:, 0]
        advantage_slope += gamma * self.B * transition @ np.gradient(value, grid)
        is_free = np.abs(actions - self._unprojected(grid)) <= 2e-6 * self.problem.system.scale[1]
        derated = (float(self.problem.limits.input_max[0]) - self.input_max) / (theta.K or 1.0)
        action_in_gain = np.where(is_free, -grid, -derated * (actions == self.input_max))
        weights = start @ resolvent * advantage_slope
        return float(start @ value), np.array([weights @ action_in_gain, weights @ is_free])


def first_projection_parameters(problem: Problem) -> ProjectionParameters:
    """Return the K, a_s and noise set that the problem file gives."""
    settings = problem.mpc.own
    if not isinstance(settings, ProjectionSettings):
        raise ParameterError(f"{problem.source}: mpc.kind: ProjectionMpc needs kind: projection")
    theta = ProjectionParameters.first(problem, K=settings.gain, a_s=settings.offset)
    try:
        ProjectionMpc(problem, theta)
    except ParameterError as error:
        raise ProblemError(f"{problem.source}: mpc.gain: {error}") from None
    return theta


def _interpolation(grid: Array, samples: Array) -> Array:
    """Return the matrix that takes values on `grid` to their mean over each row of `samples`."""
    position = np.clip((samples - grid[0]) / (grid[1] - grid[0]), 0, len(grid) - 1 - 1e-9)
    left = position.astype(int)
    rows = np.arange(len(samples))[:, None]
    matrix = np.zeros((len(samples), len(grid)))
    np.add.at(matrix, (rows, left), left + 1 - position)
    np.add.at(matrix, (rows, left + 1), position - left)
    return matrix / samples.shape[1]

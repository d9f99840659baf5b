"""The problem that a plant with `sensors` or `model.lag` would be if every state were measured.

With a lag, its states are the file's and then each motor's output.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array, frozen
from safe_rlmpc_ros.problem.cost import Cost
from safe_rlmpc_ros.problem.equations import lag
from safe_rlmpc_ros.problem.equations.integration import Region, tangent, typical_error
from safe_rlmpc_ros.problem.equations.lagged import LaggedEquations
from safe_rlmpc_ros.problem.equations.model import EquationModel
from safe_rlmpc_ros.problem.equations.symbolic import Batched, symbols
from safe_rlmpc_ros.problem.holding import holding_of
from safe_rlmpc_ros.problem.limits import Limits
from safe_rlmpc_ros.problem.model import LinearModel
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.problem.settings import Halfspaces, NoiseSettings
from safe_rlmpc_ros.problem.simulation import SimulationSettings
from safe_rlmpc_ros.problem.system import System


@dataclass(frozen=True, eq=False)
class MotorProblem(Problem):
    """A problem whose last states are motors. `scale` is that of its (x, u), as in `System`."""

    scale: Array = field(kw_only=True)

    @cached_property
    def system(self) -> System:
        """The plant as the MPC sees it, in the scales of the problem that it was made from."""
        return replace(super().system, scale=self.scale)


def full_state(problem: Problem) -> Problem:
    """Return the problem with no `sensors` and no `model.lag`. Call it through `Problem.derived`.

    A motor has no limit and no cost, and has its input's scale and target. The result is for
    planning: it has no document, and no schedule to simulate.
    """
    equations = problem.equations
    assert equations is not None
    if not equations.has_lag:
        return replace(problem, sensors={}, document=None, is_state_estimated=True)
    n = len(problem.states)
    m = len(problem.inputs)
    motors = tuple(f"{name}'s motor" for name in problem.inputs)
    scale = problem.system.scale
    reference = problem.mpc.state_reference
    changed: dict[str, Any] = {
        "states": (*problem.states, *motors),
        "sensors": {},
        "document": None,
        "is_state_estimated": True,
        "model": _model(problem),
        "limits": _limits(problem.limits, n, m),
        "cost": _cost(problem.cost, motors),
        "noise": _noise(problem),
        "mpc": replace(problem.mpc, state_reference=_at_rest(problem, reference)),
        "simulation": _simulation(problem),
        "scale": frozen(np.concatenate([scale[:n], scale[-m:], scale[n:]])),
    }
    kept = {each.name: getattr(problem, each.name) for each in fields(Problem)}
    return MotorProblem(**(kept | changed))


def _region(problem: Problem) -> Region:
    return Region(*problem.limits.box, problem.cost.target, len(problem.states))


def region_with_motors(problem: Problem) -> Region:
    """Return where a plant with a lag works. Each motor works where its input does."""
    n = len(problem.states)
    outer = _region(problem)
    parts = (outer.lower, outer.upper, outer.target)
    lower, upper, target = (np.append(part, part[n:]) for part in parts)
    return Region(lower, upper, target, states=n + len(problem.inputs))


def _model(problem: Problem) -> EquationModel:
    assert problem.equations is not None
    equations = LaggedEquations.of(problem.equations)
    region = region_with_motors(problem)
    return EquationModel(
        equations=equations,
        linearised=LinearModel(*tangent(equations, region)),
        typical_error=typical_error(equations, region),
    )


def _limits(limits: Limits, n: int, m: int) -> Limits:
    expressions = limits.expressions
    if expressions is not None:
        assert isinstance(expressions.function, Batched)
        s, a = symbols(n + m, m)
        excess = Batched.of([s, a], [expressions.function.function(s[:n], a)])
        expressions = replace(expressions, function=excess)
    return replace(
        limits,
        C=frozen(np.pad(limits.C, ((0, 0), (0, m)))),
        state_min=frozen(np.append(limits.state_min, np.full(m, -np.inf))),
        state_max=frozen(np.append(limits.state_max, np.full(m, np.inf))),
        expressions=expressions,
    )


def _cost(cost: Cost, motors: tuple[str, ...]) -> Cost:
    n = len(cost.state_target)
    expression = cost.expression
    if expression is not None:
        targets = [f"target_{name}" for name in motors]
        names = (*expression.names[:n], *motors, *expression.names[n:], *targets)
        expression = replace(expression, names=names)
    return replace(
        cost,
        state_weight=frozen(np.pad(cost.state_weight, (0, len(motors)))),
        state_target=frozen(cost.target),
        expression=expression,
    )


def _noise(problem: Problem) -> NoiseSettings:
    """Return the file's W, times a box for the motors that learning may not shrink."""
    n = len(problem.states)
    errors = _motor_errors(problem)
    motors = Halfspaces.box(-errors, errors)

    def extended(given: Halfspaces) -> Halfspaces:
        if np.array_equal(given.M, Halfspaces.box(np.zeros(n), np.zeros(n)).M):
            return Halfspaces.box(np.append(-given.m[n:], -errors), np.append(given.m[:n], errors))
        own = np.pad(given.M, ((0, 0), (0, len(errors))))
        rows = np.vstack([own, np.pad(motors.M, ((0, 0), (n, 0)))])
        return Halfspaces(rows, np.append(given.m, motors.m))

    noise = problem.noise
    floor = None if noise.floor is None else extended(noise.floor)
    return replace(noise, first=extended(noise.first), floor=floor)


def _motor_errors(problem: Problem) -> Array:
    """Return how far a motor's output may be from the model's after a sample, shape (m,)."""
    equations = problem.equations
    assert equations is not None
    widest_gap = 2 * _region(problem).half_range[len(problem.states) :]
    errors = equations.substeps * lag.TOLERANCE * widest_gap
    whole, share = divmod(problem.safety.lateness / problem.sample_time, 1.0)
    if not whole + share:
        return errors
    # Each sample of lateness lets a command act that is one more rate step away. The last of
    # those acts for the first `share` of the sample, and leaves most behind at this many lags.
    worst = -math.log1p(-share) / share if share else 1.0
    most, fewest = problem.sample_time / np.maximum([equations.low[-1], equations.high[-1]], 1e-12)
    x = np.clip(worst, fewest, most)
    left = whole * (1 - math.exp(-most)) + math.exp(-(1 - share) * x) - math.exp(-x)
    return errors + left * problem.limits.input_step


def _at_rest(problem: Problem, state: Array | None) -> Array | None:
    """Return a state of the file's, followed by the motors' outputs that hold the plant there."""
    if state is None:
        return None
    return frozen(np.append(state, holding_of(problem).rest(state)[1]))


def _simulation(problem: Problem) -> SimulationSettings:
    return replace(
        problem.simulation,
        initial_state=_at_rest(problem, problem.simulation.initial_state),
        noise_box=None,
        noise_vertices=None,
        mujoco=None,
        schedule=(),
    )

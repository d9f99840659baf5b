"""Where the runs of a study start: across the states that have a plan."""

from collections.abc import Iterator

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.mpc.base import Mpc
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.problem.holding import idle_input, idle_start
from safe_rlmpc_ros.simulation.plant import initial_state

# Where the feasible set is unbounded, starts are drawn from this many scales around the reference.
MAX_START_DISTANCE = 100.0


def feasible_start(mpc: Mpc, generator: np.random.Generator) -> Array:
    """Return a feasible state on a random ray, at a distance that spreads starts by volume."""
    problem = mpc.problem
    n = len(problem.states)
    centre = feasible_centre(mpc)

    def is_feasible(state: Array) -> bool:
        # A controller cannot know of a start in another turn than the one it assumes.
        return np.array_equal(_first_state(mpc, state), state) and _has_plan(mpc, state)

    ray = generator.normal(size=n)
    if problem.robot is not None:
        # An arm is taken over at rest.
        ray[len(problem.robot.joints) :] = 0.0
    ray *= problem.system.scale[:n] / np.linalg.norm(ray)
    inside = 0.0
    outside = MAX_START_DISTANCE
    for _ in range(20):
        middle = (inside + outside) / 2
        if is_feasible(centre + middle * ray):
            inside = middle
        else:
            outside = middle
    distance = generator.uniform() ** (1 / n) * inside
    # Only a linear model's feasible set is sure to be convex.
    while distance and not is_feasible(centre + distance * ray):
        distance = distance / 2 if distance > inside / 100 else 0.0
    return centre + distance * ray


def feasible_centre(mpc: Mpc) -> Array:
    """Return the feasible state from which the rays start, shape (n,)."""
    for state in _likely_feasible(mpc):
        centre = _first_state(mpc, state)
        if _has_plan(mpc, centre):
            return centre
    raise ProblemError(f"{mpc.problem.source}: simulation.initial_state: give a feasible state")


def _has_plan(mpc: Mpc, state: Array) -> bool:
    return mpc.solve(idle_start(mpc.problem, state)).feasible


def _first_state(mpc: Mpc, state: Array) -> Array:
    wrapping = mpc.problem.wrapping
    target = mpc.problem.cost.state_target
    return state if wrapping is None else wrapping.first_state(state, target)


def _likely_feasible(mpc: Mpc) -> Iterator[Array]:
    """Yield the reference, the file's start, and then states further from the limits."""
    problem = mpc.problem
    theta = mpc.parameters
    if theta.reference is None:
        yield initial_state(problem)
        steering = family_of(problem).steering
        if steering is not None:
            yield steering.resting_point(mpc)[: len(problem.states)]
        return
    model = problem.model.tangent
    reference = theta.reference[: len(problem.states)]
    yield from (reference, initial_state(problem))
    # With a delay a run starts on idle inputs, which may carry a reference near a limit over it.
    lower, upper = problem.system.near_state_limits
    is_bounded = np.isfinite(upper - lower)
    middle = reference.copy()
    middle[is_bounded] = (lower[is_bounded] + upper[is_bounded]) / 2
    drift = model.predict(np.zeros_like(reference), idle_input(problem, reference))
    for share in np.linspace(0, 1, 11):
        state = reference + share * (middle - reference)
        yield state
        for _ in range(problem.delay):
            state = np.linalg.lstsq(model.A, state - drift, rcond=1e-6)[0]
        yield state

"""What counts as a violation of the scene, and how the controller checks a sample for one."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.policy import Decision
from safe_rlmpc_ros.problem.holding import holding_of
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.scene.clearance import distances_now
from safe_rlmpc_ros.scene.scene import Scene
from safe_rlmpc_ros.sets.noise import noise_rules

# In metres: a distance below this is a contact, and not just rounding.
CONTACT = -1e-6
# In m/s: a robot that is slower than this stands still.
RESTING_SPEED = 0.01
# A plant that is held at rest strays by up to about this many samples' worth of noise.
STRAYING = 10
# A narrower limit is broken when exceeded by more than this share of its value, or of one.
ROUNDING = 1e-9

# A narrower limit: its index into (s, a), its least value and its greatest.
NarrowerLimit = tuple[int, float, float]


@dataclass(frozen=True)
class SceneCheck:
    """How one sample stands in its scene.

    Attributes:
        clearance: The body's least distance from anything in it, in metres.
        broken: The obstacles that it has run into, and the narrower limits that it has broken.
        met: The narrower limits that have been met, at this sample or before.
    """

    clearance: float = math.inf
    broken: tuple[str, ...] = ()
    met: frozenset[NarrowerLimit] = frozenset()


NOTHING_TO_CHECK = SceneCheck()


def resting_speed(problem: Problem) -> float:
    """Return the speed, in m/s, up to which the robot stands still. Noise alone may move it."""
    if problem.body is None:
        return RESTING_SPEED
    n = len(problem.states)
    rest, holding = holding_of(problem).rest(problem.cost.state_target, None)
    noise = noise_rules(problem).first.radius[:n] + _model_error(problem, rest, holding)
    # The position moves by its own noise and the feedback on that, and by the other states' errors.
    steps = 2 * noise
    unmoved = problem.model.predict(rest, holding)
    for error in np.diag(STRAYING * noise):
        steps = steps + np.abs(problem.model.predict(rest + error, holding) - error - unmoved)
    step = np.nan_to_num(np.linalg.norm(steps[list(problem.body.position)]))
    return RESTING_SPEED + float(step) / problem.sample_time


def _model_error(problem: Problem, state: Array, action: Array) -> Array:
    """Return how far the equations' disturbances and unknowns can move one step, shape (n,)."""
    equations = problem.equations
    error = np.zeros(len(state))
    if equations is None:
        return error
    calm = np.zeros_like(equations.half_widths)
    nominal = equations.advance(state, action, calm, equations.values)[0]
    for disturbance in np.diag(equations.half_widths):
        error += np.abs(
            equations.advance(state, action, disturbance, equations.values)[0] - nominal
        )
    for change in np.diag((equations.high - equations.low) / 2):
        error += np.abs(
            equations.advance(state, action, calm, equations.values + change)[0] - nominal
        )
    return error


def check_limits(
    problem: Problem,
    limits: Collection[NarrowerLimit],
    signals: Array,
    unmet: Collection[str],
    met_before: frozenset[NarrowerLimit],
) -> SceneCheck:
    """Check (s, a), shape (n + m,), against some narrower limits.

    A limit is met once its signal is within it and the controller no longer names it as `unmet`.
    From then on, to leave it is a violation.
    """
    names = problem.states + problem.inputs
    met = set()
    broken = []
    for limit in limits:
        index, low, high = limit
        value = signals[index]
        rounding = ROUNDING * max(abs(value), 1.0)
        is_within = low - rounding <= value <= high + rounding
        if limit in met_before or (is_within and names[index] not in unmet):
            met.add(limit)
            if not is_within:
                broken.append(names[index])
    return SceneCheck(broken=tuple(broken), met=frozenset(met))


def check_scene(
    problem: Problem,
    scene: Scene,
    decision: Decision,
    signals: Array,
    state_before: Array,
    met_before: frozenset[NarrowerLimit],
) -> SceneCheck:
    """Check a sample as far as the controller can know: at its instant, and in the scene as told.

    Args:
        problem: The plant.
        scene: The one in force.
        decision: What stands behind the sample's command.
        signals: The sample's (s, a), shape (n + m,).
        state_before: The state of the sample before, or else this one's. It starts with s.
        met_before: `met` of that sample's check.
    """
    narrower = [(index, scene.lower[index], scene.upper[index]) for index in scene.narrowed]
    limits = check_limits(problem, narrower, signals, decision.unmet, met_before)
    if not scene.has_obstacles:
        return limits
    # A policy that has measured its clearance, and found no contact, spares us that work.
    if scene.body is None or CONTACT <= decision.clearance < math.inf:
        return SceneCheck(decision.clearance, limits.broken, limits.met)
    n = len(problem.states)
    distances = distances_now(scene, signals[:n])
    clearance = float(distances.min())
    touched: tuple[str, ...] = ()
    if clearance < CONTACT:
        touched = _run_into(problem, scene, distances, np.array([state_before[:n], signals[:n]]))
    return SceneCheck(clearance, touched + limits.broken, limits.met)


def _run_into(problem: Problem, scene: Scene, distances: Array, states: Array) -> tuple[str, ...]:
    """Return what the body surely touches, but no moving obstacle if it stood still in `states`."""
    assert scene.body is not None
    before, now = scene.body.corners(states)
    speed = np.linalg.norm(now - before, axis=1).max() / problem.sample_time
    is_moving = speed > problem.derived(resting_speed)
    # How much further off each entry may be than the scene has it.
    doubts = [
        obstacle.speed * obstacle.age if is_moving or not obstacle.speed else math.inf
        for obstacle in scene.obstacles
    ]
    if scene.points is not None:
        doubts.append(scene.points.margin)
    entries = zip(scene.names, distances + doubts, strict=True)
    return tuple(name for name, distance in entries if distance < CONTACT)

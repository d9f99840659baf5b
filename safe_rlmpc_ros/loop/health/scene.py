"""What the scene does to the guarantee and to the goal, in the words that operators see."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.control.surroundings import Surroundings
from safe_rlmpc_ros.loop.health.hindrance import LIMIT, OBSTACLE, Hindrance
from safe_rlmpc_ros.mpc.policy import Decision
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.scene.clearance import distances_now
from safe_rlmpc_ros.scene.scene import Scene

# In metres: a plan that ends this near to an obstacle is taken to be held back by it.
BESIDE = 0.15


def scene_faults(
    problem: Problem, surroundings: Surroundings, decision: Decision | None
) -> tuple[list[str], list[str]]:
    """Return the errors and the warnings, given what stands behind the last command."""
    if decision is None:
        return [], []
    errors = [
        f"stale scene: no {source} came within safety.scene_timeout, "
        f"{surroundings.timeout:g} s, so the robot is stopped"
        for source in surroundings.stale
    ]
    signals = (*problem.states, *problem.inputs)
    narrowed = [signals[index] for index in surroundings.scene.narrowed]
    obstacles = [name for name in decision.unmet if name in surroundings.scene.names]
    limits = [name for name in decision.unmet if name in narrowed]
    others = [name for name in decision.unmet if name not in (*obstacles, *limits)]
    if obstacles:
        errors.append(
            f"too close: no plan is sure to keep clear of {', '.join(obstacles)}, so the robot "
            "brakes, with no guarantee"
        )
    if others:
        errors.append(f"no guarantee on {', '.join(others)}")
    if not limits:
        return errors, []
    waiting = f"narrower limit: no guarantee on {', '.join(limits)} until the plant is within it"
    return errors, [waiting]


def scene_hindrance(problem: Problem, scene: Scene, end: Array, target: Array) -> Hindrance | None:
    """Return what in the scene keeps a plan's end, shape (n,), from its target, if anything."""
    for index in scene.narrowed:
        if index < len(target) and not scene.lower[index] <= target[index] <= scene.upper[index]:
            evidence = f"the target is beyond the narrower limit on {problem.states[index]}"
            return Hindrance(LIMIT, evidence, "set_limits, or the parameter limits")
    if scene.body is None or not scene.has_obstacles:
        return None
    distances = distances_now(scene, end)
    ahead = np.array(problem.mpc.horizon * problem.sample_time)
    for index, obstacle in enumerate(scene.obstacles):
        distances[index] -= obstacle.growth(ahead)
    nearest = int(distances.argmin())
    if distances[nearest] > BESIDE:
        return None
    evidence = f"the plan can come no nearer to {scene.names[nearest]}"
    if nearest < len(scene.obstacles) and scene.obstacles[nearest].speed:
        obstacle = scene.obstacles[nearest]
        evidence += f", which was seen {obstacle.age:.2g} s ago and may move at {obstacle.speed:g}"
    return Hindrance(OBSTACLE, evidence, "the obstacles, or give a path round them")

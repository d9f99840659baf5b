"""A dry run that takes the one-off costs out of the first real samples."""

import numpy as np

from safe_rlmpc_ros.loop import codec
from safe_rlmpc_ros.loop.controller import Controller
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.simulation.plant import initial_state


def warm_up(problem: Problem) -> None:
    """Take a spare controller through ordinary samples, a new target, a breach and a recovery.

    Parts of scipy are imported on first use, which would hold a command up for many samples.
    """
    controller, state = Controller(problem), initial_state(problem)
    scale, generator = problem.system.scale[: len(state)], np.random.default_rng(0)
    if family_of(problem).follows_targets:
        controller.set_target(state + 10 * scale)
    for size in [1e-3] * (problem.delay + 5) + [10.0]:
        controller.act(state + size * scale * generator.uniform(-1, 1, len(state)), 0.0)
        controller.report()
    controller.monitor.allows(controller.mpc.noise)
    controller.monitor.evidence.escape_bound(problem.noise.confidence)
    codec.encode(controller.status(), problem)

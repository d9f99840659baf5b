"""A dry run that takes the one-off costs out of the first real samples."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop import codec
from safe_rlmpc_ros.loop.controller import Controller
from safe_rlmpc_ros.loop.escape import escape_claim
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.simulation.plant import initial_state

MOST_SETTLING = 200


def warm_up(problem: Problem) -> None:
    """Take a spare controller through ordinary samples, a new target, a breach and a recovery.

    It also follows a trajectory and filters commands, if the problem has those signals.
    Parts of scipy are imported on first use, which would hold a command up for many samples.
    """
    controller, state = Controller(problem), initial_state(problem)
    scale, generator = problem.system.scale[: len(state)], np.random.default_rng(0)
    sensed = problem.sensed_indices
    if family_of(problem).follows_targets:
        _try_tasks(controller, state)
        controller.set_target(state + 10 * scale)
    for size in [1e-3] * (problem.delay + 5) + [10.0]:
        controller.act((state + size * scale * generator.uniform(-1, 1, len(state)))[sensed], 0.0)
        controller.report()
    controller.monitor.allows(controller.mpc.noise)
    escape_claim(problem, controller.monitor.evidence, controller.mpc.parameters, None)
    codec.encode(controller.status(), problem)


def _try_tasks(controller: Controller, state: Array) -> None:
    problem = controller.problem
    signals, scale = problem.signals, problem.system.scale

    def step(desired: Array | None = None) -> None:
        controller.act(state[problem.sensed_indices], 0.0, desired)
        controller.report()

    if signals.trajectory is not None or signals.desired:
        # Tasks wait for the observer.
        for _ in range(MOST_SETTLING):
            if controller.sensing.is_settled:
                break
            step()
    if signals.trajectory is not None:
        controller.set_trajectory(np.linspace(state, state + 10 * scale[: len(state)], 10))
        step()
        step()
    if signals.desired:
        for size in (0.0, 10.0, 10.0):
            step(problem.cost.input_target + size * scale[-len(problem.inputs) :])
        step()

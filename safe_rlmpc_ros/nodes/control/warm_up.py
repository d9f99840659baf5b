"""A dry run that takes the one-off costs out of the first real samples."""

import numpy as np

from safe_rlmpc_ros.loop.controller import Controller
from safe_rlmpc_ros.loop.health.escape import escape_claim
from safe_rlmpc_ros.loop.protocol import codec
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.progress import ProgressBar
from safe_rlmpc_ros.simulation.plant import initial_state


def warm_up(problem: Problem) -> None:
    """Take a spare controller through ordinary samples and a breach, and report on them.

    This is for the work around the policy, which `rehearse` leaves out since it leaves evidence.
    """
    controller = Controller(problem)
    state = initial_state(problem)
    scale = problem.system.scale[: len(state)]
    generator = np.random.default_rng(0)
    sizes = [1e-3] * (problem.delay + 5) + [10.0]
    with ProgressBar("Warming up", len(sizes)) as bar:
        for size in sizes:
            shaken = state + size * scale * generator.uniform(-1, 1, len(state))
            controller.act(shaken[problem.sensed_indices], 0.0)
            controller.report()
            controller.faults()
            bar.update()
    controller.monitor.allows(controller.mpc.noise)
    escape_claim(problem, controller.monitor.evidence, controller.mpc.parameters, None)
    codec.encode(controller.status(), problem)

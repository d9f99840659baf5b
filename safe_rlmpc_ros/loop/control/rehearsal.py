"""Dry runs that build, before the first command, all that a sample would build on first use."""

from importlib import import_module

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.mpc.policy import Policy, Situation
from safe_rlmpc_ros.progress import ProgressBar

# Other modules import these on first use, so that a command which only reads a file starts fast.
LATE_IMPORTS = ("scipy.optimize", "scipy.special")
# In scales: far enough for a request to meet the limits, and for a state to have no plan.
FAR = 3.0


def rehearse(policy: Policy, *, trajectories: bool, filtering: bool) -> None:
    """Have `policy` decide once in each kind of sample. It remembers nothing of them.

    Args:
        policy: The control law that is about to be used.
        trajectories: Whether it may be given a trajectory.
        filtering: Whether it may be given a desired command.
    """
    mpc = policy.mpc
    problem = mpc.problem
    steering = family_of(problem).steering
    n = len(problem.states)
    nx = problem.system.nx
    scale = problem.system.scale
    rest = problem.system.operating_point if steering is None else steering.resting_point(mpc)
    far = rest + FAR * scale
    no_bias = np.zeros(nx)
    outside = np.append(far[:n], rest[n:nx])
    samples: list[tuple[Array, Situation]] = [(outside, Situation(None, 0, no_bias))]
    if steering is not None:
        samples.append((rest[:nx], Situation(far[:n], 1, no_bias)))
    if steering is not None and trajectories:
        preview = np.linspace(rest[:n], far[:n], problem.mpc.horizon + 1)
        samples.append((rest[:nx], Situation(None, 0, no_bias, preview=preview)))
    if steering is not None and filtering:
        samples.append((rest[:nx], Situation(None, 0, no_bias, desired=far[nx:])))
    with ProgressBar("Preparing the controller", len(samples) + 1) as bar:
        for name in LATE_IMPORTS:
            import_module(name)
        if steering is not None:
            steering.stop_target(mpc, None, rest[:n], None)
        bar.update()
        for state, situation in samples:
            policy.decide(state, situation, None)
            bar.update()

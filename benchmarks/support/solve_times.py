"""Closed-loop states of the linear plants, and solvers that take turns on them."""

from __future__ import annotations

import gc
import time
from collections.abc import Callable, Mapping

import numpy as np

from safe_rlmpc_ros import TubeMpc
from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.simulation.plant import Plant
from safe_rlmpc_ros.simulation.starts import feasible_start

# A function from a state to the first input.
Policy = Callable[[Array], Array]
PLANTS = ("double_integrator", "afti16", "quadcopter")
EPISODE_STEPS = 40
EARLIER_EPISODES = 100
TIMED_EPISODES = 60
FIGURES = ("Median", "99.5th", "Worst")


def closed_loop(mpc: TubeMpc) -> tuple[Array, Array]:
    """Return earlier states, shape (count, n), and episodes to time, shape (episodes, steps, n).

    Episodes start in turn from the file's state and from a random one.
    """
    generator = np.random.default_rng(0)
    episodes = []
    for episode in range(EARLIER_EPISODES + TIMED_EPISODES):
        start = feasible_start(mpc, generator) if episode % 2 else None
        simulated = Plant(mpc.problem, episode, state=start)
        states = [simulated.state]
        while len(states) < EPISODE_STEPS:
            states.append(simulated.step(mpc.solve(states[-1]).action))
        episodes.append(states)
    return np.vstack(episodes[:EARLIER_EPISODES]), np.array(episodes[EARLIER_EPISODES:])


def bare(mpc: TubeMpc) -> Policy:
    """Return `solve` with no other call between."""
    return lambda state: mpc.solve(state).action


def timed(policy: Policy, states: Array) -> tuple[list[float], list[Array]]:
    """Return the seconds and the input of each solve."""
    seconds = []
    actions = []
    for state in states:
        start = time.perf_counter()
        action = policy(state)
        seconds.append(time.perf_counter() - start)
        actions.append(action)
    return seconds, actions


def in_turns(
    policies: Mapping[str, Policy], episodes: Array, earlier: Array, warm_up: float
) -> dict[str, tuple[Array, Array]]:
    """Return each policy's seconds and inputs, from one episode at a time.

    Before each turn a policy runs on the last `earlier` states for about `warm_up` seconds, since a
    controller that is running has its own data in the processor's caches. All end on the same
    state, so that none gets a better warm start by chance.
    """
    results: dict[str, tuple[list, list]] = {label: ([], []) for label in policies}
    # A collection of the peers' many objects would fall on whoever happens to be running.
    gc.collect()
    gc.freeze()
    for states in episodes:
        for label, policy in policies.items():
            seconds, actions = results[label]
            count = int(warm_up / np.mean(seconds)) + 1 if seconds else EPISODE_STEPS
            timed(policy, earlier[-count:])
            new_seconds, new_actions = timed(policy, states)
            seconds.extend(new_seconds)
            actions.extend(new_actions)
    gc.unfreeze()
    return {
        label: (np.array(times), np.array(inputs)) for label, (times, inputs) in results.items()
    }


def figures(seconds: Array) -> Array:
    """Return the `FIGURES`, in µs."""
    return 1e6 * np.quantile(seconds, [0.5, 0.995, 1.0])

"""One checked solve beside each peer's, on the same closed-loop states."""

from __future__ import annotations

import contextlib
import io
import itertools
import time

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import peers
from benchmarks.common import plant, print_table
from safe_rlmpc_ros import Problem, TubeMpc
from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.simulation.plant import Plant
from safe_rlmpc_ros.simulation.starts import feasible_start

PLANTS = ("double_integrator", "afti16", "quadcopter")
EPISODE_STEPS, TIMED_EPISODES = 40, 60
EARLIER_EPISODES, WARM_UP_SECONDS = 100, 0.05
OURS, OURS_NEW = "this package", "the same, remembering nothing"
TRIALS, USABLE_ERROR, CLOSE = 12, 1e-3, 1.5


def closed_loop(mpc: TubeMpc) -> Array:
    """Return states of shape (episodes, steps, n), from the file's start and from random ones."""
    generator, episodes = np.random.default_rng(0), []
    for episode in range(EARLIER_EPISODES + TIMED_EPISODES):
        start = feasible_start(mpc, generator) if episode % 2 else None
        simulated = Plant(mpc.problem, episode, state=start)
        states = [simulated.state]
        while len(states) < EPISODE_STEPS:
            states.append(simulated.step(mpc.solve(states[-1]).action))
        episodes.append(states)
    return np.array(episodes)


def timed(policy: peers.Policy, states: Array) -> tuple[list[float], list[Array]]:
    """Return the seconds and the input of each solve."""
    seconds, actions = [], []
    for state in states:
        start = time.perf_counter()
        action = policy(state)
        seconds.append(time.perf_counter() - start)
        actions.append(action)
    return seconds, actions


def warm_up(policy: peers.Policy, states: Array) -> None:
    """Run on other states than the timed ones, as a controller that is already running has."""
    end = time.perf_counter() + WARM_UP_SECONDS
    for state in states:
        policy(state)
        if time.perf_counter() > end:
            return


def forgetful(problem: Problem) -> peers.Policy:
    """Return our MPC as it is just after an update, with no region to try before DAQP."""
    mpc = TubeMpc(problem)
    mpc.prepare()
    regions = mpc._regions._filed

    def policy(state: Array) -> Array:
        regions.clear()
        return mpc.solve(state).action

    return policy


def fastest_mpcrl(mpc: TubeMpc, states: Array, shooting: str) -> dict[str, peers.Policy]:
    """Keep each back end that is close to the quickest, with limits active or without.

    Those whose inputs are wrong are left out, unless all are.
    """
    is_active = np.array([mpc.solve(state).optimum is not None for state in states])
    states = np.vstack([states[is_active][:TRIALS], states[~is_active][:TRIALS]])
    data, exact = peers.Data(mpc), [mpc.solve(state).action for state in states]
    scale, policies, medians, right = mpc.problem.system.scale[data.n :], {}, {}, []
    for back_end in peers.MPCRL_BACK_ENDS:
        with contextlib.suppress(RuntimeError), contextlib.redirect_stdout(io.StringIO()):
            label = f"mpcrl ({back_end}, {shooting} shooting)"
            policies[label] = peers.with_mpcrl(data, back_end, shooting)
            seconds, actions = timed(policies[label], states)
            medians[label] = np.median(np.reshape(seconds, (2, -1)), axis=1)
            if np.abs((np.array(actions) - exact) / scale).max() < USABLE_ERROR:
                right.append(label)
    labels = right or list(medians)
    cutoff = CLOSE * np.min([medians[label] for label in labels], axis=0)
    return {label: policies[label] for label in labels if (medians[label] <= cutoff).any()}


def compare(name: str) -> None:
    """Print one plant's table. The solvers take turns, one new episode at a time."""
    problem = plant(name)
    driver, mpc = TubeMpc(problem), TubeMpc(problem)
    mpc.prepare()
    episodes, data = closed_loop(driver), peers.Data(driver)
    earlier, rounds = np.vstack(episodes[:EARLIER_EPISODES]), episodes[EARLIER_EPISODES:]
    solutions = [driver.solve(state) for state in np.vstack(rounds)]
    exact = np.array([solution.action for solution in solutions])
    active = np.array([solution.optimum is not None for solution in solutions])
    policies = {
        OURS: lambda state: mpc.solve(state).action,
        OURS_NEW: forgetful(problem),
        "cvxpy with OSQP": peers.with_cvxpy(data),
        "sparse OSQP, 1e-6": peers.with_osqp(data),
        **fastest_mpcrl(driver, earlier, "multi"),
        **fastest_mpcrl(driver, earlier, "single"),
        "do-mpc": peers.with_do_mpc(data),
    }
    results = {label: ([], []) for label in policies}
    for states, (label, policy) in itertools.product(rounds, policies.items()):
        warm_up(policy, earlier)
        for kept, new in zip(results[label], timed(policy, states), strict=True):
            kept += new

    def figures(seconds: list[float]) -> Array:
        both = (np.array(seconds), np.array(seconds)[active])
        return np.concatenate([np.quantile(each, [0.5, 0.99]) for each in both])

    ours = figures(results.pop(OURS)[0])
    rows = [(OURS, *(f"{1e6 * value:,.1f} µs" for value in ours), "")]
    for label, (seconds, actions) in results.items():
        ratios = (f"{ratio:,.{int(ratio < 10)}f}×" for ratio in figures(seconds) / ours)
        rows.append((label, *ratios, f"{np.abs(np.array(actions) - exact).max():.0e}"))
    print_table(
        f"{problem.name}: horizon {data.N}, limits active in {active.mean():.0%} of states",
        ("Solver", "Median", "99th", "Active, median", "Active, 99th", "Largest input difference"),
        rows,
    )


def main() -> None:
    """Print a table for each plant."""
    with threadpool_limits(1):
        for name in PLANTS:
            compare(name)


if __name__ == "__main__":
    main()

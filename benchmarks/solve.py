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
from safe_rlmpc_ros.simulation.monte_carlo import feasible_start
from safe_rlmpc_ros.simulation.plant import Plant

PLANTS = ("double_integrator", "afti16", "quadcopter")
EPISODE_STEPS, ROUNDS, ROUND_EPISODES = 40, 10, 4
EARLIER_EPISODES, WARM_UP_SECONDS = 100, 0.05
OURS, OURS_NEW = "this package", "the same, remembering nothing"
USABLE_ERROR = 1e-3


def closed_loop(mpc: TubeMpc) -> Array:
    """Return states of shape (episodes, steps, n), from the file's start and from random ones."""
    generator, episodes = np.random.default_rng(0), []
    for episode in range(EARLIER_EPISODES + ROUNDS * ROUND_EPISODES):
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
    """Return our MPC as it is just after an update, with no active set to try before DAQP."""
    mpc = TubeMpc(problem)
    mpc.prepare()
    guesses = mpc._program._guesses

    def policy(state: Array) -> Array:
        guesses.clear()
        return mpc.solve(state).action

    return policy


def fastest_mpcrl(mpc: TubeMpc, states: Array, shooting: str) -> tuple[str, peers.Policy]:
    """Try each back end, and keep the quickest whose inputs are right."""
    data, exact, trials = peers.Data(mpc), [mpc.solve(state).action for state in states], {}
    scale = mpc.problem.system.scale[data.n :]
    for back_end in peers.MPCRL_BACK_ENDS:
        with contextlib.suppress(RuntimeError), contextlib.redirect_stdout(io.StringIO()):
            policy = peers.with_mpcrl(data, back_end, shooting)
            seconds, actions = timed(policy, states)
            if np.abs((np.array(actions) - exact) / scale).max() < USABLE_ERROR:
                trials[np.median(seconds)] = (f"mpcrl ({back_end}, {shooting} shooting)", policy)
    return trials[min(trials)]


def compare(name: str) -> None:
    """Print one plant's table. The solvers take turns, a round of new states at a time."""
    problem = plant(name)
    driver, mpc = TubeMpc(problem), TubeMpc(problem)
    episodes, data = closed_loop(driver), peers.Data(driver)
    earlier, rounds = episodes[:EARLIER_EPISODES], np.split(episodes[EARLIER_EPISODES:], ROUNDS)
    solutions = [driver.solve(state) for state in np.vstack(episodes[EARLIER_EPISODES:])]
    exact = np.array([solution.action for solution in solutions])
    active = np.array([solution.optimum is not None for solution in solutions])
    policies = {
        OURS: lambda state: mpc.solve(state).action,
        OURS_NEW: forgetful(problem),
        "cvxpy with OSQP": peers.with_cvxpy(data),
        "sparse OSQP, 1e-6": peers.with_osqp(data),
        **dict(fastest_mpcrl(driver, episodes[0, ::4], form) for form in ("multi", "single")),
        "do-mpc": peers.with_do_mpc(data),
    }
    results = {label: ([], []) for label in policies}
    for states, (label, policy) in itertools.product(rounds, policies.items()):
        warm_up(policy, np.vstack(earlier))
        for kept, new in zip(results[label], timed(policy, np.vstack(states)), strict=True):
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

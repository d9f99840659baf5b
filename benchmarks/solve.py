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
from safe_rlmpc_ros import TubeMpc
from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.simulation.monte_carlo import feasible_start
from safe_rlmpc_ros.simulation.plant import Plant

PLANTS = ("double_integrator", "afti16", "quadcopter")
EPISODES, EPISODE_STEPS, ROUNDS = 10, 40, 3
USABLE_ERROR = 1e-3


def closed_loop(mpc: TubeMpc) -> Array:
    """Return states of shape (episodes, steps, n), from the file's start and from random ones."""
    generator, episodes = np.random.default_rng(0), []
    for episode in range(EPISODES):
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
    """Print one plant's table. The solvers take turns, a round of all states at a time."""
    mpc = TubeMpc(plant(name))
    episodes, data = closed_loop(mpc), peers.Data(mpc)
    solutions = [mpc.solve(state) for state in np.vstack(episodes)]
    exact = np.array([solution.action for solution in solutions] * ROUNDS)
    active = np.array([solution.multipliers is not None for solution in solutions] * ROUNDS)
    policies = {
        "this package": lambda state: mpc.solve(state).action,
        "cvxpy with OSQP": peers.with_cvxpy(data),
        "sparse OSQP, 1e-6": peers.with_osqp(data),
        **dict(fastest_mpcrl(mpc, episodes[0, ::4], form) for form in ("multi", "single")),
        "do-mpc": peers.with_do_mpc(data),
    }
    results = {label: ([], []) for label in policies}
    for policy in policies.values():
        policy(episodes[0, 0])
    for _, (label, policy) in itertools.product(range(ROUNDS), policies.items()):
        for kept, new in zip(results[label], timed(policy, np.vstack(episodes)), strict=True):
            kept += new

    def figures(seconds: list[float]) -> Array:
        both = (np.array(seconds), np.array(seconds)[active])
        return np.concatenate([np.quantile(each, [0.5, 0.99]) for each in both])

    ours = figures(results.pop("this package")[0])
    rows = [("this package", *(f"{1e6 * value:,.1f} µs" for value in ours), "")]
    for label, (seconds, actions) in results.items():
        ratios = (f"{ratio:,.0f}×" for ratio in figures(seconds) / ours)
        rows.append((label, *ratios, f"{np.abs(np.array(actions) - exact).max():.0e}"))
    print_table(
        f"{mpc.problem.name}: horizon {data.N}, limits active in {active.mean():.0%} of states",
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

"""One checked solve beside each peer's, on the same closed-loop states."""

from __future__ import annotations

import argparse
import ctypes
import importlib.util
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from types import ModuleType

import numpy as np
from threadpoolctl import threadpool_limits

import safe_rlmpc_ros
from benchmarks.speed import release
from benchmarks.support import compiled_peers, peers
from benchmarks.support.common import plant, print_with_ratios
from benchmarks.support.solve_times import (
    EPISODE_STEPS,
    FIGURES,
    PLANTS,
    Policy,
    closed_loop,
    figures,
    in_turns,
    timed,
)
from safe_rlmpc_ros import TubeMpc
from safe_rlmpc_ros.arrays import Array

OURS = "this package"
WARM_UP_SECONDS = 0.005
# An input that is off by this share of its scale, or by this many times the least error, is wrong.
USABLE_ERROR = 1e-3
WORSE = 3.0
# A sparse back end gets the sparse form, and a dense one the condensed. Else it can take seconds.
SHOOTING = {"osqp": "multi", "qrqp": "multi", "daqp": "single", "qpoases": "single"}


@contextmanager
def silenced() -> Iterator[None]:
    """Discard what the peers print from C, whatever their options say."""
    sys.stdout.flush()
    kept = os.dup(1)
    try:
        with Path(os.devnull).open("w") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        sys.stdout.flush()
        ctypes.CDLL(None).fflush(None)
        os.dup2(kept, 1)
        os.close(kept)


def tuned(
    variants: dict[str, Callable[[], Policy]], mpc: TubeMpc, states: Array
) -> dict[str, Policy]:
    """Return the variants of least median and of least mean time, among those that are right."""
    exact = [mpc.solve(state).action for state in states]
    scale = mpc.problem.system.scale
    policies = {}
    seconds = {}
    errors = {}
    for label, make in variants.items():
        with suppress(RuntimeError):
            policies[label] = make()
            seconds[label], actions = timed(policies[label], states)
            error = np.abs((np.array(actions) - exact) / scale[states.shape[1] :])
            errors[label] = np.nan_to_num(error, nan=np.inf).max()
    allowed = max(USABLE_ERROR, WORSE * min(errors.values()))
    right = [label for label, error in errors.items() if error <= allowed]
    by_median = min(right, key=lambda label: np.median(seconds[label]))
    by_mean = min(right, key=lambda label: np.mean(seconds[label]))
    return {label: policies[label] for label in (by_median, by_mean)}


def rivals(mpc: TubeMpc, states: Array) -> dict[str, Policy]:
    """Return every peer, with the settings that suit it best on these states."""
    data = peers.Data(mpc)
    choices = [
        {
            f"HPIPM ({mode}), through CasADi": partial(compiled_peers.with_hpipm, data, mode)
            for mode in compiled_peers.HPIPM_MODES
        },
        {"fatrop, through CasADi": partial(compiled_peers.with_fatrop, data)},
        {"sparse OSQP, 1e-6": partial(peers.with_osqp, data)},
        {"cvxpy with OSQP": partial(peers.with_cvxpy, data)},
        {
            f"mpcrl ({back_end}, {shooting} shooting)": partial(
                peers.with_mpcrl, data, back_end, shooting
            )
            for back_end, shooting in SHOOTING.items()
        },
        {"do-mpc": partial(peers.with_do_mpc, data)},
    ]
    if importlib.util.find_spec("tinympc"):
        tinympc = {
            f"TinyMPC (ρ = {rho:g}), no terminal set": partial(
                compiled_peers.with_tinympc, data, rho
            )
            for rho in compiled_peers.TINYMPC_RHOS
        }
        choices.insert(0, tinympc)
    return {label: each for choice in choices for label, each in tuned(choice, mpc, states).items()}


def compare(name: str, released: ModuleType | None) -> None:
    """Print one plant's table. The solvers take turns, one new episode at a time."""
    mpc = TubeMpc(plant(name))
    earlier, episodes = closed_loop(mpc)
    policies = {OURS: release.solver(safe_rlmpc_ros, name, earlier)}
    if released is not None:
        policies[f"commit {release.COMMIT}"] = release.solver(released, name, earlier)
    with silenced():
        policies.update(rivals(mpc, earlier[:EPISODE_STEPS]))
        results = in_turns(policies, episodes, earlier, WARM_UP_SECONDS)
    active = np.array([mpc.solve(state).optimum is not None for state in np.vstack(episodes)])

    def row(seconds: Array) -> Array:
        return np.append(figures(seconds), figures(seconds[active])[0])

    ours, exact = results[OURS]
    rows = []
    for label, (seconds, actions) in results.items():
        ratios = (f"{ratio:,.{int(ratio < 10)}f}×" for ratio in row(seconds) / row(ours))
        difference = f"{np.abs(actions - exact).max():.0e}"
        rows.append((label, *row(seconds).tolist(), difference, *ratios))
    columns = (*FIGURES, "Median with active limits")
    multiples = [f"{column}, over ours" for column in columns]
    print_with_ratios(
        f"{mpc.problem.name}: horizon {mpc.tube.horizon}, "
        f"limits active in {active.mean():.0%} of states",
        ("Solver", *(f"{each}, µs" for each in columns), "Largest input difference", *multiples),
        rows,
        multiples,
    )


def main() -> None:
    """Print a table for each plant."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", nargs="+", choices=PLANTS, default=PLANTS)
    flags = parser.parse_args()
    if not importlib.util.find_spec("tinympc"):
        # Its pin on an old scipy would downgrade numpy too, so it is in no extra.
        print("\nTinyMPC is left out. Add it with `pip install --no-deps tinympc`.")
    with threadpool_limits(1), release.released() as released:
        for name in flags.plants:
            compare(name, released)


if __name__ == "__main__":
    main()

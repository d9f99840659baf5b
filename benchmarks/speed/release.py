"""`TubeMpc.solve` beside that of commit f8837d3, which is read from the git history."""

from __future__ import annotations

import importlib
import io
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

import numpy as np
from threadpoolctl import threadpool_limits

import safe_rlmpc_ros
from benchmarks.support.common import ROOT, print_with_ratios
from benchmarks.support.solve_times import (
    FIGURES,
    PLANTS,
    Policy,
    bare,
    closed_loop,
    figures,
    in_turns,
)
from safe_rlmpc_ros.arrays import Array

COMMIT = "f8837d3"
PACKAGE = "safe_rlmpc_ros"
RENAMED = "safe_rlmpc_ros_release"
REPEATS = 5
WARM_UP_SECONDS = 0.005
# Whether `prepare` is called, and whether the MPC has solved the earlier states.
HISTORIES = {"running": (True, True), "new": (True, False), "new, no `prepare`": (False, False)}


@contextmanager
def released(commit: str = COMMIT) -> Iterator[ModuleType | None]:
    """Yield a release's package under another name, or say why not and yield `None`.

    Its `config` folder is beside it.
    """
    try:
        command = ["git", "archive", commit, PACKAGE, "config"]
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        print(f"\nThere is no git history with commit {commit} here, so the release is left out.")
        yield None
        return
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        for member in tar:
            file = tar.extractfile(member)
            if file is not None:
                path = Path(folder, member.name.replace(PACKAGE, RENAMED))
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(file.read().replace(PACKAGE.encode(), RENAMED.encode()))
        sys.path.append(folder)
        try:
            yield importlib.import_module(RENAMED)
        finally:
            sys.path.remove(folder)


def solver(package: ModuleType, name: str, earlier: Array, prepares: bool = True) -> Policy:
    """Return a package's `solve` for a bundled plant, after it has met the `earlier` states."""
    mpc = package.TubeMpc(package.load_problem(ROOT / "config" / f"{name}.yaml"))
    if prepares:
        mpc.prepare()
    for state in earlier:
        mpc.solve(state)
    return bare(mpc)


def rows(release: ModuleType, name: str) -> Iterator[tuple]:
    """Yield a row for each history. Each figure is the median of the repeats."""
    problem = safe_rlmpc_ros.load_problem(ROOT / "config" / f"{name}.yaml")
    states, episodes = closed_loop(safe_rlmpc_ros.TubeMpc(problem))
    for history, (prepares, is_running) in HISTORIES.items():
        earlier = states if is_running else states[:0]
        repeats = []
        for _ in range(REPEATS):
            packages = {"ours": safe_rlmpc_ros, "release": release}
            policies = {
                key: solver(each, name, earlier, prepares) for key, each in packages.items()
            }
            results = in_turns(policies, episodes, earlier, WARM_UP_SECONDS)
            our_seconds, our_inputs = results["ours"]
            their_seconds, their_inputs = results["release"]
            repeats.append([figures(our_seconds), figures(our_seconds) / figures(their_seconds)])
        times, ratios = np.median(repeats, axis=0)
        difference = f"{np.abs(our_inputs - their_inputs).max():.0e}"
        yield problem.name, history, *times.tolist(), difference, *ratios.tolist()


def main() -> None:
    """Print the table."""
    times = [f"{figure}, µs" for figure in FIGURES]
    ratios = [f"{figure}, over {COMMIT}'s" for figure in FIGURES]
    with threadpool_limits(1), released() as release:
        if release is not None:
            print_with_ratios(
                f"One solve, beside commit {COMMIT}",
                ("Plant", "The MPC is", *times, "Largest input difference", *ratios),
                (row for name in PLANTS for row in rows(release, name)),
                ratios,
                labels=2,
            )


if __name__ == "__main__":
    main()

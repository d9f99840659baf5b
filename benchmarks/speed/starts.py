"""The first and the second start of each shipped problem, without and with a stored design.

A start is a new process, up to its first command, in processor time with the imports. The first
finds the cache of designs empty. The C kernels have a cache of their own, and are compiled before.
"""

import argparse
import os
import resource
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.speed.periods import chosen_problems
from benchmarks.support.common import ROOT, print_table
from safe_rlmpc_ros.mpc.design_cache import VARIABLE
from safe_rlmpc_ros.mpc.nonlinear.native.library import NotCompiledError, load_library

FIRST_COMMAND = """
import sys
from safe_rlmpc_ros import SafeAgent, load_problem
from safe_rlmpc_ros.simulation.plant import Plant
problem = load_problem(sys.argv[1])
SafeAgent(problem).step(Plant(problem, 0).measurement)
"""


def start_seconds(path: Path, cache: str) -> float:
    """Return the seconds of one start, which keeps its design in the folder `cache`."""
    command = [sys.executable, "-W", "ignore", "-c", FIRST_COMMAND, str(path)]
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(command, cwd=ROOT, env=os.environ | {VARIABLE: cache}, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def rows(problems: dict[str, Path]) -> Iterator[tuple[object, ...]]:
    """Start each problem, and again if that has stored a design."""
    for name, path in problems.items():
        with TemporaryDirectory() as cache:
            first = start_seconds(path, cache)
            is_stored = any(Path(cache).iterdir())
            yield name, first, start_seconds(path, cache) if is_stored else "nothing to store"


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="such as cart_pole, arms/ur5 or arms/")
    problems = chosen_problems(parser, parser.parse_args().names)
    with suppress(NotCompiledError):
        load_library()
    print_table("Up to the first command", ("Problem", "First, s", "Second, s"), rows(problems))


if __name__ == "__main__":
    main()

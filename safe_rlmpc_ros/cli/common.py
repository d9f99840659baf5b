"""Arguments that several commands share."""

import argparse
from collections.abc import Callable
from pathlib import Path

from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.storage import load_parameters, vetted_start
from safe_rlmpc_ros.problem.loading import load_problem
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.resources import find_problem


def add_problem(parser: argparse.ArgumentParser) -> None:
    """Add PROBLEM and `--set`."""
    parser.add_argument(
        "problem",
        metavar="PROBLEM",
        type=find_problem,
        help="a problem file, or the name of a bundled one such as double_integrator",
    )
    parser.add_argument(
        "--set",
        dest="overrides",
        metavar="KEY=VALUE",
        action="append",
        default=[],
        help="override one key of the problem, as in mpc.horizon=20",
    )


def add_parameters(parser: argparse.ArgumentParser) -> None:
    """Add `--parameters`."""
    parser.add_argument(
        "--parameters", metavar="FILE", type=Path, help="start from this parameters.json"
    )


def add_seed(parser: argparse.ArgumentParser) -> None:
    """Add `--seed`."""
    parser.add_argument(
        "--seed", metavar="S", type=at_least(0), default=0, help="for all randomness (default: 0)"
    )


def add_steps(parser: argparse.ArgumentParser, default: int | None, meaning: str) -> None:
    """Add `--steps`."""
    parser.add_argument("--steps", metavar="N", type=at_least(1), default=default, help=meaning)


def add_workers(parser: argparse.ArgumentParser) -> None:
    """Add `--workers` and `--scheduler`."""
    parser.add_argument(
        "--workers", metavar="N", type=at_least(1), help="local processes (default: one a core)"
    )
    parser.add_argument("--scheduler", metavar="ADDRESS", help="use this Dask cluster instead")


def at_least(least: int) -> Callable[[str], int]:
    """Return an argument type for whole numbers from `least` on."""

    def whole_number(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}, not {text}")
        return int(text)

    return whole_number


def load_vetted(arguments: argparse.Namespace) -> tuple[Problem, Parameters | None]:
    """Load the problem and any parameters, so that bad input fails before anything is written."""
    problem = load_problem(arguments.problem, arguments.overrides)
    parameters = load_parameters(arguments.parameters) if arguments.parameters else None
    vetted_start(problem)
    if parameters is not None:
        vetted_start(problem, parameters)
    return problem, parameters


def schedule_start(problem: Problem, time: float) -> dict[str, float]:
    """Return the summary's entry that says from when on a run played the schedule, if any."""
    return {"schedule_start": time} if problem.simulation.schedule else {}

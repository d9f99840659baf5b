"""Arguments and output that several commands share."""

import argparse
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from safe_rlmpc_ros.loop.folder import EARLIER_RUNS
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
    vetted_start(problem, parameters)
    return problem, parameters


def print_unknowns(summary: Mapping[str, Any]) -> None:
    """Print the range that a run has left for each of the model's unknowns."""
    for name, (low, high) in summary.get("unknowns", {}).items():
        print(f"{name}: {low:.6g} to {high:.6g}")


def print_tuning(summary: Mapping[str, Any]) -> None:
    """Print what a run has learned of a true cost, if it had one."""
    if "aim_offset" not in summary:
        return
    print(f"steps kept: {summary['steps_kept']}, taken back: {summary['steps_taken_back']}")
    for name in ("aim_offset", "weight_factors"):
        print(f"{name.replace('_', ' ')}: {', '.join(f'{each:.4g}' for each in summary[name])}")


def warn_of_simulated_cost(problem: Problem) -> None:
    """Say that the simulated plant has no meter."""
    if problem.cost.measured:
        print(
            "warning: the simulated plant measures no cost, so the aim and the weights are not "
            "learned. To rehearse that, pass --set cost.measured=false --set cost.expression=...",
            file=sys.stderr,
        )


def schedule_start(problem: Problem, time: float) -> dict[str, float]:
    """Return the summary's entry that says from when on a run played the schedule, if any."""
    return {"schedule_start": time} if problem.simulation.schedule else {}


def filter_lines(summary: Mapping[str, Any]) -> list[str]:
    """Return a line on how often the safety filter stepped in, if it was used."""
    if not (filtered := summary.get("filtered_samples")):
        return []
    changed = summary["interventions"]
    share = changed / filtered
    return [f"safety filter: changed {changed} of {filtered} desired commands ({share:.1%})"]


def results_line(folder: Path) -> str:
    """Say where a run's files are, and any before them."""
    earlier = folder / EARLIER_RUNS
    return f"results in {folder}" + f", earlier ones in {earlier}" * earlier.is_dir()


def print_summary(summary: Mapping[str, Any], folder: Path | None) -> None:
    """Print a run's outcome, with the cost and the violations last."""
    print(
        f"{summary['problem']}: {summary['steps']} steps, {summary['updates_applied']} updates, "
        f"{summary['backtracks']} backtracks, {summary['breaches']} breaches"
    )
    print_unknowns(summary)
    print_tuning(summary)
    for line in filter_lines(summary):
        print(line)
    if folder is not None:
        print(results_line(folder))
    if summary.get("baseline_cost") is not None:
        print(f"mean stage cost before learning: {summary['baseline_cost']:.4g}")
    if summary["final_cost"] is not None:
        print(f"mean stage cost after learning:  {summary['final_cost']:.4g}")
    print(f"violations: {summary['violations']}")

"""Gather Monte Carlo evidence for a parameter set, or for the whole learning loop."""

import argparse
import json
from typing import Any

from safe_rlmpc_ros.cli import common, output
from safe_rlmpc_ros.simulation.closed_loop import default_steps, verifies_each_plan
from safe_rlmpc_ros.simulation.monte_carlo import Study, conclude
from safe_rlmpc_ros.simulation.parallel import parallel_map
from safe_rlmpc_ros.simulation.schedule import SceneSchedule

FOUND_VIOLATIONS = 1
# Runs, and samples in each. A verified plan takes a hundred times as long as a linear one.
SIZE = (300, 1000)
SIZE_IF_VERIFIED = (24, 300)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    common.add_problem(parser)
    common.add_parameters(parser)
    parser.add_argument(
        "--runs",
        metavar="N",
        type=common.at_least(1),
        help="how many (default: 300, or 24 for equations)",
    )
    common.add_steps(
        parser,
        None,
        "samples a run (default: 1000, or 300 for equations, or a longer schedule's cycle)",
    )
    common.add_seed(parser)
    parser.add_argument(
        "--learn",
        action="store_true",
        help="learn during each run, and check that ranges hold the truth",
    )
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    common.add_workers(parser)


def run(arguments: argparse.Namespace) -> int:
    """Print the evidence. The exit status is 1 if any run broke a limit or lost the truth."""
    from tqdm import tqdm

    problem, parameters = common.load_vetted(arguments)
    usual_count, usual_steps = SIZE_IF_VERIFIED if verifies_each_plan(problem) else SIZE
    count = arguments.runs or usual_count
    steps = arguments.steps or default_steps(problem, usual_steps, cycles=1)
    SceneSchedule(problem)  # refuses limits that cannot be played, before any worker starts
    study = Study(problem, parameters, steps=steps, seed=arguments.seed, learn=arguments.learn)
    runs = parallel_map(study, range(count), arguments.workers, arguments.scheduler)
    finished = list(tqdm(runs, total=count, unit="run", disable=None))
    result = conclude(finished, problem.noise.confidence)
    print(json.dumps(result, indent=1) if arguments.json else _describe(problem.name, result))
    has_failed = result["violations"] or result.get("runs_that_lost_the_truth")
    return FOUND_VIOLATIONS if has_failed else 0


def _describe(name: str, result: dict[str, Any]) -> str:
    lines = [
        f"{name}: {result['runs']} runs, {result['steps']} steps, {result['breaches']} breaches"
    ]
    if result["cost"]:
        lines.append("mean stage cost at the end of a run (least, median, greatest):")
    for kind, cost in result["cost"].items():
        numbers = " ".join(f"{cost[key]:10.4g}" for key in ("min", "median", "max"))
        lines.append(f"  {kind + ' noise':14} {numbers}")
    lines += [
        *output.filter_lines(result),
        *output.scene_lines(result),
        f"least margin: {result['least_margin']:.3g} of a limit's scale",
        f"chance that a run breaks a limit: below {result['violation_bound']:.3g}, "
        f"with {100 * result['confidence']:g}% confidence",
    ]
    first = result["first_violation"]
    if first:
        lines.append(f"{result['runs_with_violations']} runs broke a limit. {_example(first)}")
    first = result.get("first_lost_truth")
    if first:
        lines.append(
            f"{result['runs_that_lost_the_truth']} runs learned a range that lacks the true value, "
            f"such as that of {', '.join(first['lost_unknowns'])}. {_example(first)}"
        )
    elif "first_lost_truth" in result:
        lines.append("every learned range held the true value")
    if result["proved_share"] < 1:
        lines.append(f"samples whose plan rested on proof: {100 * result['proved_share']:.4g}%")
    return "\n".join([*lines, f"violations: {result['violations']}"])


def _example(run: dict[str, Any]) -> str:
    truth = "".join(f", {name} = {p:.6g}" for name, p in run.get("true_unknowns", {}).items())
    return f"The first was run {run['run']}, under {run['noise']} noise from {run['start']}{truth}"

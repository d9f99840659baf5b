"""What several commands print."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from safe_rlmpc_ros.loop.control.scene_check import CONTACT
from safe_rlmpc_ros.loop.health.approach import STALLED
from safe_rlmpc_ros.loop.record.folder import EARLIER_RUNS
from safe_rlmpc_ros.problem.schema import Problem


def warn(text: str) -> None:
    """Print a warning, on the error stream."""
    print(f"warning: {text}", file=sys.stderr)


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
        warn(
            "the simulated plant measures no cost, so the aim and the weights are not learned. "
            "To rehearse that, pass --set cost.measured=false --set cost.expression=..."
        )


def filter_lines(summary: Mapping[str, Any]) -> list[str]:
    """Return a line on how often the safety filter stepped in, if it was used."""
    filtered = summary.get("filtered_samples")
    if not filtered:
        return []
    changed = summary["interventions"]
    share = changed / filtered
    return [f"safety filter: changed {changed} of {filtered} desired commands ({share:.1%})"]


def scene_lines(summary: Mapping[str, Any]) -> list[str]:
    """Return lines on the clearance, and on what of the scene was not guaranteed or not kept."""
    lines = []
    if "least_clearance" in summary:
        least = summary["least_clearance"]
        is_excused = least < CONTACT and not summary.get("scene_violations")
        note = " (no violation: a moving obstacle may touch a robot at rest)" if is_excused else ""
        lines.append(f"least clearance: {least:.3g} m{note}")
    if summary.get("unmet_samples"):
        count = summary["unmet_samples"]
        lines.append(f"samples with an obstacle too close, or a limit not yet met: {count}")
    if summary.get("scene_violations"):
        count = summary["scene_violations"]
        lines.append(f"samples that ran into an obstacle, or broke a narrower limit: {count}")
    return lines


def target_lines(summary: Mapping[str, Any]) -> list[str]:
    """Return lines on any target that was not reached, and any advice on that."""
    lines = []
    if summary.get("target_reached") is False:
        lines.append(summary["last_move"]["text"])
    if "last_stall" in summary and summary.get("last_move", {}).get("status") != STALLED:
        lines.append(f"earlier in the run, {summary['last_stall']['text']}")
    return lines + summary.get("advice", [])


def results_line(folder: Path) -> str:
    """Say where a run's files are, and any before them."""
    earlier = folder / EARLIER_RUNS
    if earlier.is_dir():
        return f"results in {folder}, earlier ones in {earlier}"
    return f"results in {folder}"


def print_summary(summary: Mapping[str, Any], folder: Path | None) -> None:
    """Print a run's outcome, with the cost and the violations last."""
    print(
        f"{summary['problem']}: {summary['steps']} steps, {summary['updates_applied']} updates, "
        f"{summary['backtracks']} backtracks, {summary['breaches']} breaches"
    )
    print_unknowns(summary)
    print_tuning(summary)
    for line in (*filter_lines(summary), *scene_lines(summary), *target_lines(summary)):
        print(line)
    if folder is not None:
        print(results_line(folder))
    if summary.get("baseline_cost") is not None:
        print(f"mean stage cost before learning: {summary['baseline_cost']:.4g}")
    if summary["final_cost"] is not None:
        print(f"mean stage cost after learning:  {summary['final_cost']:.4g}")
    print(f"violations: {summary['violations']}")

"""Learn parameters offline, from bags or CSV logs."""

import argparse
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from safe_rlmpc_ros.cli import common, output
from safe_rlmpc_ros.cli.log_arguments import add_logs, read_logs, refuse_to_replace
from safe_rlmpc_ros.loop.health.escape import WITHHELD
from safe_rlmpc_ros.loop.record.folder import SIDE_TABLES, STREAMS, new_run
from safe_rlmpc_ros.loop.record.recorder import Recorder
from safe_rlmpc_ros.problem.kinds import KINDS
from safe_rlmpc_ros.problem.parsing.document import read_document
from safe_rlmpc_ros.report import write_report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    common.add_problem(parser)
    add_logs(parser)
    common.add_parameters(parser)
    parser.add_argument(
        "--out", metavar="DIR", type=Path, required=True, help="write the results here"
    )
    parser.add_argument(
        "--passes",
        metavar="N",
        type=common.at_least(1),
        help="times to go through the logs (default: until the expected cost settles)",
    )
    common.add_seed(parser)


def run(arguments: argparse.Namespace) -> int:
    """Learn, write the results, and print the outcome."""
    from tqdm import tqdm

    from safe_rlmpc_ros.identification.arm.torques import as_commands
    from safe_rlmpc_ros.logs.offline import DEFAULT_METHOD, OfflineRun, default_passes

    out = arguments.out
    problem, parameters = common.load_vetted(arguments)
    given = read_document(arguments.problem, arguments.overrides).data.get("learning") or {}
    if given.get("method") is None and DEFAULT_METHOD in KINDS[problem.mpc.kind].methods:
        problem = replace(problem, learning=replace(problem.learning, method=DEFAULT_METHOD))
    refuse_to_replace([out / name for name in STREAMS + SIDE_TABLES], arguments.logs)
    recordings = as_commands(read_logs(arguments, problem), problem)
    passes = arguments.passes or default_passes(problem, recordings)
    samples = passes * sum(len(recording.times) for recording in recordings)
    with new_run(out) as draft, ExitStack() as stack:
        recorder = Recorder(problem, draft)
        stack.callback(recorder.abandon)
        offline = OfflineRun(problem, recordings, recorder, parameters, arguments.seed)
        for warning in offline.warnings:
            output.warn(warning)
        with tqdm(total=samples, unit="sample", disable=None) as bar:
            offline.run(passes, arguments.passes is None, bar.update)
            bar.total = bar.n  # it may have settled early
        if offline.agent.learner.unexplained:
            output.warn(offline.agent.learner.unexplained)
        extra = offline.finish()
        recorder.close(**extra)
        write_report(problem, draft)
    _print_outcome({**recorder.summary(), **extra}, out)
    return 0


def _warnings(summary: Mapping[str, Any]) -> Iterator[str]:
    count = summary["unresponsive_samples"]
    if count:
        yield (
            f"The plant does not respond to commands in {count:,} samples of the logs, so nothing "
            "was learned from those."
        )
    if not summary["updates_applied"] and summary["method"] != "none":
        yield (
            "no update was applied. The logs may be too short, or outside the MPC's "
            "feasible set, or the first parameters may be the best already."
        )
    if summary["final_cost"] is None:
        yield (
            "the logs hold no measured cost, so the aim was not learned. A CSV file needs a column "
            "`cost`, and a bag the topic of signals.cost."
        )
    if "expected_cost_before" not in summary:
        return
    # A learned model predicts another cost than the first one, and that may be higher.
    is_comparable = "unknowns" not in summary or summary["breaches"]
    if is_comparable and summary["expected_cost_after"] > summary["expected_cost_before"]:
        yield (
            "the expected cost rose, because safety needs it: the logs have residuals outside the "
            "starting W, and the wider tube keeps the plant further from its limits."
        )


def _print_outcome(summary: Mapping[str, Any], folder: Path) -> None:
    for warning in _warnings(summary):
        output.warn(warning)
    output.print_unknowns(summary)
    print(
        f"{summary['problem']}: {summary['transitions']:,} transitions, {summary['passes']} passes "
        f"of {summary['method']}, {summary['updates_applied']} updates, "
        f"{summary['backtracks']} backtracks, {summary['breaches']} breaches\n"
        f"{output.results_line(folder)}"
    )
    chance = summary["escape_premise"]
    if not chance.startswith(WITHHELD):
        bound = summary["escape_bound"]
        confidence = summary["escape_confidence"]
        chance = f"at most {bound:.2%}, with {confidence:.0%} confidence ({chance})"
    print(f"chance that a residual escapes: {chance}")
    output.print_tuning(summary)
    if "expected_cost_before" in summary:
        print(f"expected stage cost before learning: {summary['expected_cost_before']:.4g}")
        print(f"expected stage cost after learning:  {summary['expected_cost_after']:.4g}")
    print(f"violations in the logs: {summary['violations']}")

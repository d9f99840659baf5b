"""Complete a problem with a model and a noise set fitted to logs."""

from __future__ import annotations

import argparse
import math
import sys
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from safe_rlmpc_ros.cli import common
from safe_rlmpc_ros.errors import LogError, ProblemError, SafeRlmpcError
from safe_rlmpc_ros.simulation.parallel import spread

if TYPE_CHECKING:
    from safe_rlmpc_ros.logs.identification import Identification
    from safe_rlmpc_ros.logs.recording import Recording
    from safe_rlmpc_ros.problem.document import Document
    from safe_rlmpc_ros.problem.schema import Problem


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    common.add_problem(parser)
    add_logs(parser)
    parser.add_argument(
        "--out", metavar="FILE", type=Path, required=True, help="write the complete problem here"
    )


def run(arguments: argparse.Namespace) -> int:
    """Fit, print the held-out score, write the problem, and check it."""
    from safe_rlmpc_ros.cli.check import describe
    from safe_rlmpc_ros.files import write_atomically
    from safe_rlmpc_ros.logs.completion import (
        as_yaml,
        completed,
        provisional_problem,
        with_steady_reference,
    )
    from safe_rlmpc_ros.logs.identification import identify
    from safe_rlmpc_ros.mpc.families import build_mpc
    from safe_rlmpc_ros.problem.document import Document, read_document
    from safe_rlmpc_ros.problem.loading import parse_problem

    out = arguments.out
    document = read_document(arguments.problem, arguments.overrides)
    problem = provisional_problem(document)
    if out.is_dir():
        raise SafeRlmpcError(f"{out}: --out is a folder, and must name a file")
    refuse_to_replace([out], [Path(arguments.problem), *arguments.logs])
    result = identify(read_logs(arguments, problem), problem, problem.noise.margin)
    table = _table(result, problem)
    print("\n".join(table), end="\n\n")
    data = completed(document, result.model, result.noise).data
    data = {"version": data["version"], "name": problem.name, **data}
    document, moves = with_steady_reference(Document(data, str(out)))
    for warning in (*result.warnings, *moves):
        print(f"warning: {warning}", file=sys.stderr)
    origin = f"model and noise: identified from {', '.join(log.name for log in arguments.logs)}"
    text = as_yaml(document, [origin, *table])
    out.parent.mkdir(parents=True, exist_ok=True)
    try:
        description = describe(build_mpc(parse_problem(document)))
    except ProblemError as error:
        # A new file is worth having, to edit. One that is there may be in use.
        outcome = f"{out} was left as it was." if out.exists() else f"{out} was written, to edit."
        if not out.exists():
            write_atomically(out, text)
        lines = [str(error), *_remedies(result, problem, document), outcome]
        raise ProblemError("\n".join(lines)) from None
    write_atomically(out, text)
    print(f"{description}\n\nwrote {out}")
    return 0


def add_logs(parser: argparse.ArgumentParser) -> None:
    """Add LOG..., `--exclude`, and where to read them."""
    parser.add_argument("logs", metavar="LOG", type=Path, nargs="+", help="bags or CSV files")
    parser.add_argument(
        "--exclude",
        metavar="T[:T]",
        type=_time_range,
        action="append",
        default=[],
        help="leave out the transitions into and out of this time, or range of times, in seconds",
    )
    common.add_workers(parser)


def read_logs(arguments: argparse.Namespace, problem: Problem) -> list[Recording]:
    """Read the logs, and print what each holds and what was dropped."""
    from safe_rlmpc_ros.logs.reading import read_log, without_copies

    period = problem.sample_time
    read = partial(read_log, outline=problem, jitter=problem.safety.jitter)
    # A cluster's workers have their own working folder.
    paths = [path.absolute() if arguments.scheduler else path for path in arguments.logs]
    recordings = without_copies(spread(read, paths, arguments.workers, arguments.scheduler))
    for start, end in arguments.exclude:
        trimmed = [log.excluding(start - period / 2, end + 1.5 * period) for log in recordings]
        if all(after is before for after, before in zip(trimmed, recordings, strict=True)):
            print(f"warning: --exclude={start:.16g} matches no transition", file=sys.stderr)
        recordings = trimmed
    for recording in recordings:
        print(recording.describe())
        for warning in recording.warnings:
            print(f"warning: {warning}", file=sys.stderr)
    if not any(len(recording.arrivals(problem.delay)) for recording in recordings):
        lines = [recording.describe() for recording in recordings]
        advice = "There is no transition to learn from. Check sample_time, delay and signals."
        raise LogError("\n".join([*lines, advice]))
    return recordings


def refuse_to_replace(outputs: Iterable[Path], inputs: list[Path]) -> None:
    """Stop before an output takes the place of an input."""
    for output in outputs:
        if output.exists() and any(path.exists() and output.samefile(path) for path in inputs):
            raise SafeRlmpcError(f"{output}: --out would replace this input. Choose another.")


def _time_range(text: str) -> tuple[float, float]:
    try:
        times = [float(part) for part in text.split(":")]
    except ValueError:
        times = []
    if len(times) not in (1, 2) or not times[0] <= times[-1]:
        raise argparse.ArgumentTypeError(f"expected seconds, such as 12.5 or 10:20, not {text!r}")
    return times[0], times[-1]


def _remedies(result: Identification, problem: Problem, document: Document) -> list[str]:
    from safe_rlmpc_ros.logs.completion import gentler_input_weight

    extremes = zip(problem.states, result.extremes, strict=True)
    lines = [f"{place} has the largest residual of {name}." for name, place in extremes]
    if (weight := gentler_input_weight(document)) is not None:
        lines.append(f"A gentler feedback fits: --set 'cost.input_weight={weight}'")
    else:
        lines.append("If the residuals are mostly sensor noise, try a longer sample_time.")
    return lines


def _table(result: Identification, problem: Problem) -> list[str]:
    from safe_rlmpc_ros.logs.identification import LOOKAHEAD

    score, columns = result.score, [["state", *problem.states]]
    columns.append(["noise bound", *(f"{value:.4g}" for value in result.noise)])
    lines = [f"least squares on {result.transitions:,} transitions"]
    if score is not None:
        for title, errors in (("rms error", score.error), ("rms change", score.idle_error)):
            columns.append([title, *(f"{value:.4g}" for value in errors)])
        for title, fits in (("fit, 1 step", score.fit), (f"fit, {LOOKAHEAD} steps", score.far_fit)):
            columns.append([title, *(f"{v:.1%}" if math.isfinite(v) else "-" for v in fits)])
        lines.append(
            f"held out: the last {score.count:,}, for the errors and fits below; escape rate "
            f"{score.escapes / score.count:.2%} ({score.escapes:,} outside the noise set)"
        )
    sizes = [max(map(len, column)) for column in columns]
    for name, *cells in zip(*columns, strict=True):
        lines.append("  ".join([name.ljust(sizes[0]), *map(str.rjust, cells, sizes[1:])]))
    return lines

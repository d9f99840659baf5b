"""Complete a problem with a model and a noise set fitted to logs."""

import argparse
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from safe_rlmpc_ros.cli import common, output
from safe_rlmpc_ros.cli.check import describe
from safe_rlmpc_ros.cli.log_arguments import add_logs, read_logs, refuse_to_replace
from safe_rlmpc_ros.errors import ProblemError, SafeRlmpcError
from safe_rlmpc_ros.files import write_atomically
from safe_rlmpc_ros.identification.advice import (
    floor_remedies,
    floor_warnings,
    gentler_input_weight,
    simulation_warnings,
)
from safe_rlmpc_ros.identification.arm.findings import with_findings
from safe_rlmpc_ros.identification.fit import identify
from safe_rlmpc_ros.identification.problem_file import (
    completed,
    has_equations,
    moved_to,
    provisional_problem,
    with_steady_reference,
)
from safe_rlmpc_ros.identification.result import Identification
from safe_rlmpc_ros.identification.score import LOOKAHEAD, score_doubts
from safe_rlmpc_ros.identification.states import as_states, sensor_warnings
from safe_rlmpc_ros.identification.writing import as_yaml
from safe_rlmpc_ros.logs.recording import Recording
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.problem.loading import parse_problem
from safe_rlmpc_ros.problem.parsing.document import Document, read_document
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.text import aligned


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    common.add_problem(parser)
    add_logs(parser)
    parser.add_argument(
        "--out", metavar="FILE", type=Path, required=True, help="write the complete problem here"
    )


class _Fitted(NamedTuple):
    """A problem that logs have completed.

    Attributes:
        origin: The keys that were identified.
        table: The lines that describe the fit.
        doubts: Warnings so grave that the problem is not called valid.
        remedies: Returns what to try if the problem has no MPC.
    """

    document: Document
    origin: str
    table: list[str]
    doubts: list[str]
    warnings: list[str]
    remedies: Callable[[], list[str]]


def run(arguments: argparse.Namespace) -> int:
    """Fit, print the held-out score, write the problem, and check it."""
    out = arguments.out
    document = read_document(arguments.problem, arguments.overrides)
    is_arm = document.data.get("robot") is not None
    problem = parse_problem(document) if is_arm else provisional_problem(document)
    if out.is_dir():
        raise SafeRlmpcError(f"{out}: --out is a folder, and must name a file")
    refuse_to_replace([out], [Path(arguments.problem), *arguments.logs])
    recordings = read_logs(arguments, problem)
    fitted = (_fit_arm if is_arm else _fit_model)(recordings, problem, document, out)
    print("\n".join(fitted.table), end="\n\n")
    for warning in (*fitted.doubts, *fitted.warnings):
        output.warn(warning)
    doubts = fitted.doubts + [doubt for recording in recordings for doubt in recording.doubts]
    origin = f"{fitted.origin}: identified from {', '.join(log.name for log in arguments.logs)}"
    comments = [origin, *fitted.table, *(f"in doubt: {doubt}" for doubt in doubts)]
    text = as_yaml(fitted.document, comments)
    out.parent.mkdir(parents=True, exist_ok=True)
    try:
        description = _checked(fitted.document, is_in_doubt=bool(doubts))
    except ProblemError as error:
        # A new file is worth having, to edit. One that is there may be in use.
        outcome = f"{out} was left as it was." if out.exists() else f"{out} was written, to edit."
        if not out.exists():
            write_atomically(out, text)
        raise ProblemError("\n".join([str(error), *fitted.remedies(), outcome])) from None
    write_atomically(out, text)
    print(f"{description}\n\nwrote {out}")
    return 0


def _checked(document: Document, is_in_doubt: bool) -> str:
    """Return what `check` says of a completed problem, or raise `ProblemError`."""
    mpc = family_of(parse_problem(document)).build()
    return describe(mpc, verdict="in doubt, see the warnings" if is_in_doubt else "valid")


def _fit_model(
    recordings: list[Recording], problem: Problem, document: Document, out: Path
) -> _Fitted:
    recordings = as_states(recordings, problem)
    if has_equations(document):
        # Imported here, so that a linear problem needs no CasADi.
        from safe_rlmpc_ros.identification.equations.fit import identify_unknowns

        result = identify_unknowns(recordings, document)
    else:
        result = identify(recordings, problem, problem.noise.margin)
    data = completed(document, result.model, result.noise, result.floor).data
    data = {"version": data["version"], "name": problem.name, **data}
    document, moves = with_steady_reference(moved_to(Document(data, document.source), out))
    kept = [*floor_warnings(problem, result.floor), *simulation_warnings(parse_problem(document))]
    return _Fitted(
        document=document,
        origin="model and noise",
        table=_table(result, problem) + _unknowns_table(result, problem),
        doubts=[*result.doubts, *score_doubts(result.score, problem.states)],
        warnings=[*result.warnings, *sensor_warnings(problem), *kept, *moves],
        remedies=partial(_remedies, result, problem, document),
    )


def _fit_arm(
    recordings: list[Recording], problem: Problem, document: Document, out: Path
) -> _Fitted:
    # Imported here, since SciPy's signal processing is slow to load.
    from safe_rlmpc_ros.identification.arm.fit import identify_arm

    findings, table = identify_arm(recordings, problem, document)
    remedy = "Leave any collision out with --exclude, or correct the URDF or the sample time."
    return _Fitted(
        document=with_findings(document, findings, out),
        origin=", ".join(f"robot.{key}" for key in findings.keys),
        table=table,
        doubts=findings.doubts,
        warnings=findings.warnings,
        remedies=lambda: [remedy],
    )


def _remedies(result: Identification, problem: Problem, document: Document) -> list[str]:
    extremes = zip(problem.states, result.extremes, strict=True)
    lines = [f"{place} has the largest residual of {name}." for name, place in extremes]
    lines += floor_remedies(problem, result.noise)
    if has_equations(document):
        lines.append(
            "A log with larger and more varied inputs narrows the ranges. A force that the "
            "equations lack costs less tube in model.disturbances than in the noise set."
        )
        return lines
    weight = gentler_input_weight(document)
    if weight is not None:
        lines.append(f"A gentler feedback fits: --set 'cost.input_weight={weight}'")
    else:
        lines.append("If the residuals are mostly sensor noise, try a longer sample_time.")
    return lines


def _table(result: Identification, problem: Problem) -> list[str]:
    score = result.score
    columns = [["state", *problem.states]]
    columns.append(["noise bound", *(f"{value:.4g}" for value in result.noise)])
    floor_title = "noise floor" if result.is_estimated else "largest residual"
    columns.append([floor_title, *(f"{value:.4g}" for value in result.floor)])
    lines = [f"least squares on {result.transitions:,} transitions"]
    if score is not None:
        for title, errors in (("rms error", score.error), ("rms change", score.persistence_error)):
            columns.append([title, *(f"{value:.4g}" for value in errors)])
        for title, fits in (("fit, 1 step", score.fit), (f"fit, {LOOKAHEAD} steps", score.far_fit)):
            columns.append([title, *(f"{v:.1%}" if math.isfinite(v) else "-" for v in fits)])
        lines.append(
            f"held out: the last {score.count:,}, for the errors and fits below; escape rate "
            f"{score.escapes / score.count:.2%} ({score.escapes:,} outside the noise set)"
        )
    return lines + aligned(list(zip(*columns, strict=True)))


def _unknowns_table(result: Identification, problem: Problem) -> list[str]:
    fitted = result.model.unknowns
    if not fitted:
        return []
    rows = [["unknown", "value", "min", "max", "share of first range"]]
    for new, old in zip(fitted, problem.model.unknowns, strict=True):
        share = f"{(new.high - new.low) / (old.high - old.low):.1%}" if old.high > old.low else "-"
        numbers = (f"{value:.6g}" for value in (new.value, new.low, new.high))
        rows.append([new.name, *numbers, "changes" if new.changes else share])
    return ["", *aligned(rows)]

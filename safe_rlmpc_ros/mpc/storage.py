"""`parameters.json`: parameters with the evidence behind them, so that a later run can resume."""

import json
import logging
from dataclasses import dataclass, replace
from pathlib import Path

from safe_rlmpc_ros.errors import ParameterError, SetError
from safe_rlmpc_ros.files import read_text, write_atomically
from safe_rlmpc_ros.mpc.admissible import vetted
from safe_rlmpc_ros.mpc.base import Mpc
from safe_rlmpc_ros.mpc.family import family_of, parameters_from_dict
from safe_rlmpc_ros.mpc.parameters import Origin, Parameters
from safe_rlmpc_ros.mpc.provenance import for_robot
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.evidence import Evidence
from safe_rlmpc_ros.sets.noise import noise_rules
from safe_rlmpc_ros.sets.record import evidence_from_dict, evidence_to_dict

FORMAT = 1
MAX_FILE_BYTES = 64 * 2**20
# Marks the files of releases whose learner drops a value only when it is proved impossible.
LEARNER = "enclosures"
UNPROVED_RANGES = (
    "an earlier release learned these ranges of the unknowns, without a proof. They may be too "
    "narrow, and then the limits are not guaranteed. To learn them again, start once without this "
    "file, or run `safe-rlmpc learn` on the robot's logs without it."
)


@dataclass(frozen=True, eq=False)
class Start:
    """A vetted MPC to start from, with its evidence and the number of switches behind it."""

    mpc: Mpc
    evidence: Evidence
    version: int


def save_parameters(
    path: str | Path, problem: Problem, parameters: Parameters, evidence: Evidence, version: int
) -> None:
    """Write the file atomically."""
    content = {
        "format": FORMAT,
        "problem": problem.name,
        "fingerprint": problem.fingerprint,
        "version": version,
        "parameters": parameters.as_dict(),
        "evidence": evidence_to_dict(evidence),
    }
    unknowns = family_of(problem).learning.unknowns(parameters)
    if unknowns:
        content["unknowns"] = unknowns
        content["learner"] = LEARNER
    if not noise_rules(problem).allows(
        parameters.noise_set(problem), replace(evidence, breaches=())
    ):
        content["outgrown"] = True
    write_atomically(Path(path), json.dumps(content, indent=1, allow_nan=False) + "\n")


def load_parameters(path: str | Path) -> Parameters:
    """Read a `parameters.json`. Whatever takes the result vets it against its problem.

    Raises:
        ParameterError: With the file, the place and the cause.
    """
    text = read_text(Path(path), MAX_FILE_BYTES, ParameterError)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ParameterError(f"{path}: not valid JSON: {error}") from None
    if not isinstance(content, dict) or "format" not in content:
        raise ParameterError(f"{path}: format: missing, so this is not a parameters file")
    if isinstance(content["format"], str):
        found = f"found the text {content['format']!r}. Write it without quotes."
        raise ParameterError(f"{path}: format: expected the number {FORMAT}, {found}")
    if content["format"] != FORMAT:
        raise ParameterError(
            f"{path}: format: this release reads {FORMAT}, not {content['format']}"
        )
    fingerprint = content.get("fingerprint")
    version = content.get("version", 0)
    if not isinstance(fingerprint, str) or type(version) is not int or not 0 <= version < 2**48:
        raise ParameterError(f"{path}: fingerprint must be text, and version a whole number")
    try:
        parameters = parameters_from_dict(content.get("parameters"))
        residuals = parameters.residuals_in(content.get("evidence"))
    except (ParameterError, SetError) as error:
        raise ParameterError(f"{path}: {error}") from None
    if content.get("unknowns") and content.get("learner") != LEARNER:
        logging.getLogger(__name__).warning("%s: %s", path, UNPROVED_RANGES)
    origin = Origin(
        source=str(path),
        fingerprint=fingerprint,
        version=version,
        residuals=residuals,
        evidence=content["evidence"],
        is_outgrown=content.get("outgrown") is True,
    )
    return replace(parameters, origin=origin)


def vetted_start(
    problem: Problem, parameters: Parameters | None = None, simulated: bool | None = None
) -> Start:
    """Return where a loop starts: the first parameters, or the given ones after vetting.

    Args:
        problem: The plant.
        parameters: As `load_parameters` returns them.
        simulated: Whether the plant to come is simulated. `None` leaves the evidence as it is.
    """
    start = _as_stored(problem, parameters)
    if simulated:
        return replace(start, evidence=replace(start.evidence, is_simulated=True))
    if simulated is None or not start.evidence.is_simulated:
        return start
    empty = Evidence.empty(start.evidence.template)
    return Start(for_robot(problem, start.mpc.parameters, empty), empty, start.version)


def _as_stored(problem: Problem, parameters: Parameters | None) -> Start:
    """Return the start that the parameters and their file describe.

    A residual that W had yet to grow for when the file was written is reported again. To refuse
    it would leave the plant with no controller, and no way to dismiss a breach.
    """
    family = family_of(problem)
    evidence = Evidence.empty(noise_rules(problem).template)
    if parameters is None:
        return Start(family.build(), evidence, 0)
    origin = parameters.origin
    if origin is None:
        return Start(vetted(problem, parameters, evidence), evidence, 0)
    parameters = replace(parameters, origin=replace(origin, residuals=evidence.points))
    parameters.require_origin(problem)
    try:
        parameters = family.build(parameters).parameters
        evidence = evidence_from_dict(origin.evidence, evidence.template)
        held = replace(evidence, breaches=(), contradictions=0)
        if origin.is_outgrown:
            held = replace(held, extremes=held.extremes[:0])
        mpc = vetted(problem, replace(parameters, origin=None), held)
    except (ParameterError, SetError) as error:
        raise ParameterError(f"{origin.source}: {error}") from None
    return Start(mpc, evidence, origin.version)

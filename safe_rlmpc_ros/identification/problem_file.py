"""A problem that lacks its model's numbers and `noise`, and how a fit completes it."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.identification.states import require_every_state
from safe_rlmpc_ros.mpc.steady_state import steady_state_at
from safe_rlmpc_ros.problem.loading import parse_problem
from safe_rlmpc_ros.problem.model import LinearModel, Model
from safe_rlmpc_ros.problem.parsing.document import Document
from safe_rlmpc_ros.problem.parsing.outline import SECTION_KEYS, parse_outline, sections_of
from safe_rlmpc_ros.problem.schema import Problem

# The keys of each section that a fit replaces.
_REPLACED = {"model": ("A", "B", "offset", "continuous"), "noise": ("min", "max", "M", "m")}


def has_equations(document: Document) -> bool:
    """Say whether the model is given as equations, so that a fit finds unknowns and not A and B."""
    return "equations" in sections_of(document)("model", None)


def provisional_problem(document: Document) -> Problem:
    """Return the problem with a placeholder for what the fit will find.

    This validates the rest of the file, so that a typo shows before a long log is read.
    """
    outline = parse_outline(document)
    n, m = len(outline.states), len(outline.inputs)
    if has_equations(document):
        return parse_problem(with_noise(document, np.ones(n)))
    require_every_state(outline)
    placeholder = LinearModel(A=np.eye(n), B=np.ones((n, m)), offset=np.zeros(n))
    return parse_problem(completed(document, placeholder, noise=np.ones(n)))


def completed(
    document: Document, model: Model, noise: Array, floor: Array | None = None
) -> Document:
    """Return the document with this model and the noise set |w| <= `noise`, shape (n,).

    Of equations, only the unknowns and the lag are written. `floor` is as in `with_noise`. Other
    keys stay.
    """
    if not has_equations(document):
        assert isinstance(model, LinearModel)
        found = {"A": model.A.tolist(), "B": model.B.tolist(), "offset": model.offset.tolist()}
        return with_noise(_with_keys(document, "model", found), noise, floor)
    section = dict(document.data["model"])
    for unknown in model.unknowns:
        fitted = {"value": unknown.value, "min": unknown.low, "max": unknown.high}
        if unknown.name == "lag" and section.get("lag") is not None:
            section["lag"] = fitted
        else:
            entry = {**section["unknowns"][unknown.name], **fitted}
            section["unknowns"] = {**section["unknowns"], unknown.name: entry}
    data = {**document.data, "model": section}
    return with_noise(Document(data, document.source, document.lines), noise, floor)


def with_noise(document: Document, noise: Array, floor: Array | None = None) -> Document:
    """Return the document with the noise set |w| <= `noise`, shape (n,).

    `floor`, shape (n,), becomes `noise.floor` unless the document has one.
    """
    upper = rounded_outwards(noise)
    lower = [0.0 - value for value in upper]  # unlike -value, this never writes -0.0
    result = _with_keys(document, "noise", {"min": lower, "max": upper})
    if floor is not None and result.data["noise"].get("floor") is None:
        result.data["noise"]["floor"] = rounded_outwards(floor)
    return result


def moved_to(document: Document, out: Path) -> Document:
    """Return the document to save as `out`, with relative paths adjusted to its folder."""
    data = document.data
    simulation = document.data.get("simulation") or {}
    mujoco = simulation.get("mujoco")
    file = mujoco.get("file") if isinstance(mujoco, dict) else None
    old_folder = Path(document.source).parent.resolve()
    new_folder = out.parent.resolve()
    if isinstance(file, str) and old_folder != new_folder and not file.startswith(("/", "~")):
        # As the simulation does: beside the problem file, or else in the working folder.
        path = old_folder / file
        if not path.exists() and Path(file).exists():
            path = Path(file)
        mujoco = {**simulation["mujoco"], "file": os.path.relpath(path.resolve(), new_folder)}
        data = {**data, "simulation": {**simulation, "mujoco": mujoco}}
    return Document(data, str(out))


def with_steady_reference(document: Document) -> tuple[Document, list[str]]:
    """Move `mpc.state_reference` to a steady state, since a fitted model never has it exactly.

    Returns:
        The document, and a warning if the move is more than the error of a fit explains.
    """
    problem = parse_problem(document)
    given = problem.mpc.state_reference
    system = problem.system
    # A and B are only a tangent of equations, so their steady states are not the plant's.
    if given is None or has_equations(document):
        return document, []
    n = len(given)
    try:
        steady = steady_state_at(system, given)[:n]
    except ParameterError:
        return document, []  # the check that follows says why there is none
    moved = [float(f"{value:.10g}") for value in steady]
    data = {**document.data, "mpc": {**document.data["mpc"], "state_reference": moved}}
    is_far = np.abs((steady - given) / system.scale[:n]).max() > 0.01
    warning = f"mpc.state_reference is no steady state of this model, and was moved to {moved}."
    return Document(data, document.source), [warning] if is_far else []


def _with_keys(document: Document, name: str, found: dict[str, Any]) -> Document:
    """Put `found` first in a section, in place of the keys that it replaces."""
    sections_of(document)(name, None)  # raises if the section is malformed
    given = document.data.get(name) or {}
    kept = {key: value for key, value in given.items() if key not in _REPLACED[name]}
    merged = {**document.data, name: {**found, **kept}}
    order = [*(key for key in merged if key not in SECTION_KEYS), *SECTION_KEYS]
    data = {key: merged[key] for key in order if key in merged}
    return Document(data, document.source, document.lines)


def rounded_outwards(bounds: Array) -> list[float]:
    """Round the bounds up to six digits, which are easier to read and still hold every residual."""
    return [float(f"{value * (1 + 1e-5):.6g}") for value in bounds]

"""A problem that lacks its model's numbers and `noise`, completed and written out again."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError, ProblemError, SetError
from safe_rlmpc_ros.identification.states import require_every_state
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.mpc.steady_state import steady_state_at
from safe_rlmpc_ros.problem.loading import parse_problem
from safe_rlmpc_ros.problem.model import Model
from safe_rlmpc_ros.problem.parsing.document import Document
from safe_rlmpc_ros.problem.parsing.outline import SECTION_KEYS, parse_outline, sections_of
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.polytope import Polytope
from safe_rlmpc_ros.text import printable

_REPLACED = {"model": ("A", "B", "offset", "continuous"), "noise": ("min", "max", "M", "m")}


def has_equations(document: Document) -> bool:
    """Whether the model is given as equations, so that its unknowns are to fit, and not A and B."""
    return "equations" in sections_of(document)("model", None)


def provisional_problem(document: Document) -> Problem:
    """Validate all but the model and the noise set, so that a typo shows before a long read."""
    outline = parse_outline(document)
    require_every_state(outline)
    n, m = len(outline.states), len(outline.inputs)
    if has_equations(document):
        return parse_problem(with_noise(document, np.ones(n)))
    return parse_problem(
        completed(document, Model(np.eye(n), np.ones((n, m)), np.zeros(n)), np.ones(n))
    )


def completed(
    document: Document, model: Model, noise: Array, floor: Array | None = None
) -> Document:
    """Return the document with this model and the noise set |w| <= `noise`, shape (n,).

    Of equations, only the unknowns are written. `floor` is as in `with_noise`. Other keys stay.
    """
    if not has_equations(document):
        found = {"A": model.A.tolist(), "B": model.B.tolist(), "offset": model.offset.tolist()}
        return with_noise(_with_keys(document, "model", found), noise, floor)
    section = dict(document.data["model"])
    for unknown in model.equations.unknowns if hasattr(model, "equations") else ():
        entry = {**section["unknowns"][unknown.name], "value": unknown.value}
        entry |= {"min": unknown.low, "max": unknown.high}
        section["unknowns"] = {**section["unknowns"], unknown.name: entry}
    data = {**document.data, "model": section}
    return with_noise(Document(data, document.source, document.lines), noise, floor)


def with_noise(document: Document, noise: Array, floor: Array | None = None) -> Document:
    """Return the document with the noise set |w| <= `noise`, shape (n,).

    `floor`, shape (n,), becomes `noise.floor` unless the document has one.
    """
    bound = _rounded_outwards(noise)
    result = _with_keys(document, "noise", {"min": [0.0 - value for value in bound], "max": bound})
    if floor is not None and result.data["noise"].get("floor") is None:
        result.data["noise"]["floor"] = _rounded_outwards(floor)
    return result


def moved_to(document: Document, out: Path) -> Document:
    """Return the document as the file `out`, in which a relative path still finds its file."""
    data, simulation = document.data, document.data.get("simulation") or {}
    mujoco = simulation.get("mujoco")
    file = mujoco.get("file") if isinstance(mujoco, dict) else None
    old, new = Path(document.source).parent.resolve(), out.parent.resolve()
    if isinstance(file, str) and old != new and not file.startswith(("/", "~")):
        # As the simulation does: beside the problem file, or else in the working folder.
        path = Path(file) if Path(file).exists() and not (old / file).exists() else old / file
        mujoco = {**simulation["mujoco"], "file": os.path.relpath(path.resolve(), new)}
        data = {**data, "simulation": {**simulation, "mujoco": mujoco}}
    return Document(data, str(out))


def simulation_warnings(problem: Problem) -> list[str]:
    """Warn of each value of `simulation.unknowns` that its unknown's range leaves out."""
    unknowns = problem.equations.unknowns if problem.equations else ()
    return [
        f"simulation.unknowns.{unknown.name} was kept, but its {value:g} is outside the range of "
        f"{unknown.low:g} to {unknown.high:g}, so a simulation is not of the logged plant. "
        "--set simulation.unknowns=null simulates the fitted values."
        for unknown, value in zip(unknowns, problem.simulation.unknowns, strict=True)
        if not unknown.low <= value <= unknown.high
    ]


def floor_warnings(problem: Problem, floor: Array) -> list[str]:
    """Warn if the problem's own `noise.floor` is below the logs' largest residuals, shape (n,)."""
    shorter_side = _own_floor_reach(problem).min(axis=0) + 0.0
    below = _listed(problem, shorter_side, floor, shorter_side < floor)
    warning = (
        f"noise.floor was kept, but is below the largest residual of {below}, so a "
        "quiet spell can shrink W below what the logs show. --set noise.floor=null replaces it."
    )
    return [warning] if below else []


def floor_remedies(problem: Problem, noise: Array) -> list[str]:
    """Say so if the problem's own `noise.floor` makes W larger than the fit, |w| <= `noise`."""
    radius, fitted = np.abs(_own_floor_reach(problem)).max(axis=0), _rounded_outwards(noise)
    above = _listed(problem, radius, np.array(fitted), radius > fitted)
    remedy = (
        f"noise.floor was kept, and is above the noise bound of {above}. "
        "If it is left from an earlier fit, --set noise.floor=null replaces it."
    )
    return [remedy] if above else []


def with_steady_reference(document: Document) -> tuple[Document, list[str]]:
    """Move `mpc.state_reference` to a steady state, since a fitted model never has it exactly.

    Returns:
        The document, and a warning if the move is more than the error of a fit explains.
    """
    problem = parse_problem(document)
    given, system = problem.mpc.state_reference, problem.system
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


def gentler_input_weight(document: Document) -> Any:
    """Return a larger `cost.input_weight` that leaves a tube, or None.

    A slow plant with a noisy sensor fails when the feedback chases the noise into its input limits.
    """
    weight = parse_problem(document).cost.input_weight
    if np.array_equal(weight, np.diag(weight.diagonal())):
        weight = weight.diagonal()
    for factor in (3, 10, 30, 100, 1e3, 1e4):
        scaled = np.vectorize(lambda value: float(f"{value:.6g}"))(factor * weight).tolist()
        data = {**document.data, "cost": {**document.data["cost"], "input_weight": scaled}}
        with suppress(ProblemError):
            family_of(parse_problem(Document(data))).build()
            return scaled
    return None


def as_yaml(document: Document, comments: Sequence[str]) -> str:
    """Return the text of a problem file that begins with `comments`."""
    data, width = document.data, None
    if has_equations(document):
        # One expression a line, unbroken.
        keys = [key for key in ("let", "equations") if data["model"].get(key)]
        model = {**data["model"], **{key: _Lines(data["model"][key]) for key in keys}}
        data, width = {**data, "model": model}, 10**6
    body = yaml.dump(
        data,
        Dumper=_Dumper,
        sort_keys=False,
        default_flow_style=None,
        allow_unicode=True,
        width=width,
    )
    return "".join(f"# {printable(line)}".rstrip() + "\n" for line in comments) + body


def _with_keys(document: Document, name: str, found: dict[str, Any]) -> Document:
    """Put `found` first in a section, in place of the keys that it replaces."""
    sections_of(document)(name, None)
    given = document.data.get(name) or {}
    kept = {key: value for key, value in given.items() if key not in _REPLACED[name]}
    merged = {**document.data, name: {**found, **kept}}
    order = [*(key for key in merged if key not in SECTION_KEYS), *SECTION_KEYS]
    data = {key: merged[key] for key in order if key in merged}
    return Document(data, document.source, document.lines)


def _own_floor_reach(problem: Problem) -> Array:
    """Return how far `noise.floor` reaches down and up, shape (2, n), or NaN without one."""
    # The check of the completed problem says what is wrong with an unusable one.
    with suppress(SetError):
        if (floor := problem.noise.floor) is not None:
            return np.array(Polytope(floor.M, floor.m).bounds) * [[-1], [1]]
    return np.full((2, len(problem.states)), np.nan)


def _listed(problem: Problem, kept: Array, other: Array, chosen: Array) -> str:
    rows = np.flatnonzero(chosen)
    return ", ".join(f"{problem.states[i]} ({kept[i]:.4g} against {other[i]:.4g})" for i in rows)


def _rounded_outwards(bounds: Array) -> list[float]:
    # Six digits are easier to read, and rounding outwards keeps every residual inside.
    return [float(f"{value * (1 + 1e-5):.6g}") for value in bounds]


class _Lines(dict[str, Any]):
    """A mapping that is written with one key a line."""


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_str(self, data: str) -> yaml.ScalarNode:
        # PyYAML follows YAML 1.1, and would leave a name such as 1e3 bare, to be read as a number.
        is_plain = data[:1].isalpha() and data.lower() not in ("null", "true", "false")
        return self.represent_scalar("tag:yaml.org,2002:str", data, None if is_plain else "'")

    def represent_lines(self, data: _Lines) -> yaml.MappingNode:
        return self.represent_mapping("tag:yaml.org,2002:map", data, flow_style=False)


_Dumper.add_representer(str, _Dumper.represent_str)
_Dumper.add_representer(_Lines, _Dumper.represent_lines)

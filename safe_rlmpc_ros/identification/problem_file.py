"""A problem that lacks `model` and `noise`, completed and written out again."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import yaml

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError, ProblemError, SetError
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.mpc.steady_state import steady_state_at
from safe_rlmpc_ros.problem.document import Document
from safe_rlmpc_ros.problem.loading import parse_problem
from safe_rlmpc_ros.problem.outline import SECTION_KEYS, parse_outline, sections_of
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.problem.system import Model
from safe_rlmpc_ros.sets.polytope import Polytope
from safe_rlmpc_ros.text import printable

_REPLACED = {"model": ("A", "B", "offset", "continuous"), "noise": ("min", "max", "M", "m")}


def provisional_problem(document: Document) -> Problem:
    """Validate all but the model and the noise set, so that a typo shows before a long read."""
    outline = parse_outline(document)
    n, m = len(outline.states), len(outline.inputs)
    return parse_problem(
        completed(document, Model(np.eye(n), np.ones((n, m)), np.zeros(n)), np.ones(n))
    )


def completed(
    document: Document, model: Model, noise: Array, floor: Array | None = None
) -> Document:
    """Return the document with this model and the noise set |w| <= `noise`, shape (n,).

    `floor`, shape (n,), becomes `noise.floor` unless the document has one. Other keys stay.
    """
    bound = _rounded_outwards(noise)
    found: dict[str, dict[str, Any]] = {
        "model": {"A": model.A.tolist(), "B": model.B.tolist(), "offset": model.offset.tolist()},
        "noise": {"min": [0.0 - value for value in bound], "max": bound},
    }
    for name, replaced in _REPLACED.items():
        sections_of(document)(name, None)
        given = document.data.get(name) or {}
        found[name].update({key: value for key, value in given.items() if key not in replaced})
    if floor is not None and found["noise"].get("floor") is None:
        found["noise"]["floor"] = _rounded_outwards(floor)
    merged = {**document.data, **found}
    order = [*(key for key in merged if key not in SECTION_KEYS), *SECTION_KEYS]
    data = {key: merged[key] for key in order if key in merged}
    return Document(data, document.source, document.lines)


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
    if given is None:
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
    weight = np.array(document.data["cost"]["input_weight"], dtype=float)
    for factor in (3, 10, 30, 100, 1e3, 1e4):
        scaled = np.vectorize(lambda value: float(f"{value:.6g}"))(factor * weight).tolist()
        data = {**document.data, "cost": {**document.data["cost"], "input_weight": scaled}}
        with suppress(ProblemError):
            family_of(parse_problem(Document(data))).build()
            return scaled
    return None


def as_yaml(document: Document, comments: Sequence[str]) -> str:
    """Return the text of a problem file that begins with `comments`."""
    body = yaml.dump(
        document.data, Dumper=_Dumper, sort_keys=False, default_flow_style=None, allow_unicode=True
    )
    return "".join(f"# {printable(line)}".rstrip() + "\n" for line in comments) + body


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


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_str(self, data: str) -> yaml.ScalarNode:
        # PyYAML follows YAML 1.1, and would leave a name such as 1e3 bare, to be read as a number.
        is_plain = data[:1].isalpha() and data.lower() not in ("null", "true", "false")
        return self.represent_scalar("tag:yaml.org,2002:str", data, None if is_plain else "'")


_Dumper.add_representer(str, _Dumper.represent_str)

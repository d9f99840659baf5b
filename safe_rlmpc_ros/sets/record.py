"""Evidence as plain data, for files and messages."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import SetError
from safe_rlmpc_ros.sets.dependence import MAX_COLUMNS
from safe_rlmpc_ros.sets.evidence import MAX_BREACHES, MAX_DISMISSED, MAX_LOGS, Breach, Evidence
from safe_rlmpc_ros.sets.moments import Moments
from safe_rlmpc_ros.sets.polytope import Polytope
from safe_rlmpc_ros.sets.template import Template

MAX_DIRECTIONS = 5000


def evidence_to_dict(evidence: Evidence) -> dict[str, Any]:
    """Return lists and numbers. The directions go along, since another problem's may differ."""
    record = {
        "count": evidence.count,
        "directions": evidence.template.directions.tolist(),
        "extremes": evidence.extremes.tolist(),
        "mean": evidence.mean.tolist(),
        "scatter": evidence.scatter.tolist(),
        "breaches": [_breach_to_dict(breach) for breach in evidence.breaches],
        "dismissed": [_breach_to_dict(breach) for breach in evidence.dismissed],
    }
    if evidence.contradictions:
        record["contradictions"] = evidence.contradictions
    if evidence.transitions is not None:
        record["transitions"] = _moments_to_dict(evidence.transitions)
    if evidence.is_simulated:
        record["simulated"] = True
    if evidence.logs:
        record["logs"] = list(evidence.logs)
    return record


def evidence_from_dict(record: Any, template: Template) -> Evidence:
    """Return the evidence that `evidence_to_dict` describes, along the directions of `template`.

    Raises:
        SetError: If the record is malformed.
    """
    n = len(template.unit)
    directions = _rows(record, "directions", n)
    extremes = _rows(record, "extremes", n)
    count = record.get("count")
    scatter = _numbers(record, "scatter", (n, n))
    if type(count) is not int or not 0 <= count < 2**53 or np.diag(scatter).min() < 0:
        raise SetError("evidence: count and the diagonal of scatter must not be negative")
    contradictions = record.get("contradictions", 0)
    if type(contradictions) is not int or not 0 <= contradictions < 2**48:
        raise SetError("evidence.contradictions: expected a whole number")
    if len(extremes) not in (0, len(directions)) or (count and not len(extremes)):
        raise SetError("evidence.extremes: expected one residual for each direction")
    is_same_template = directions.shape == template.directions.shape and np.allclose(
        directions * template.unit, template.directions * template.unit, rtol=0, atol=1e-12
    )
    if len(extremes) and not is_same_template:
        # The other residuals are gone, so the vertices of their outer bound stand in for them.
        outer = Polytope(directions, (directions @ extremes.T).max(axis=1))
        extremes = outer.maximise(template.directions).point
    return Evidence(
        template=template,
        count=count,
        extremes=extremes,
        mean=_numbers(record, "mean", (n,)),
        scatter=scatter,
        breaches=_breaches(record, "breaches", n, MAX_BREACHES),
        dismissed=_breaches(record, "dismissed", n, MAX_DISMISSED),
        contradictions=contradictions,
        transitions=_moments(record["transitions"]) if "transitions" in record else None,
        is_simulated=bool(record.get("simulated")),
        logs=tuple(map(str, _list(record, "logs", MAX_LOGS))) if "logs" in record else (),
    )


def recorded_residuals(record: Any, n: int) -> Array:
    """Return the extreme residuals and the breaches of a record, shape (points, n)."""
    extremes = _rows(record, "extremes", n)
    breaches = _breaches(record, "breaches", n, MAX_BREACHES)
    return np.vstack([extremes, *(breach.residual for breach in breaches)])


def _breach_to_dict(breach: Breach) -> dict[str, Any]:
    return {"time": breach.time, "residual": list(breach.residual)}


def _moments_to_dict(moments: Moments) -> dict[str, Any]:
    triangle = moments.scatter[np.tri(len(moments.mean), dtype=bool)]
    return {"count": moments.count, "mean": moments.mean.tolist(), "triangle": triangle.tolist()}


def _moments(record: Any) -> Moments:
    size = len(_list(record, "mean", MAX_COLUMNS))
    scatter = np.zeros((size, size))
    lower = np.tri(size, dtype=bool)
    triangle = _numbers(record, "triangle", (size * (size + 1) // 2,))
    scatter[lower] = triangle
    scatter.T[lower] = triangle
    count = record.get("count")
    if type(count) is not int or not 0 <= count < 2**53:
        raise SetError("evidence.transitions.count: expected a whole number")
    return Moments(count, _numbers(record, "mean", (size,)), scatter)


def _breaches(record: Any, key: str, n: int, max_length: int) -> tuple[Breach, ...]:
    return tuple(
        Breach(
            time=float(_numbers(entry, "time", ())),
            residual=tuple(_numbers(entry, "residual", (n,)).tolist()),
        )
        for entry in _list(record, key, max_length)
    )


def _rows(record: Any, key: str, n: int) -> Array:
    count = len(_list(record, key, MAX_DIRECTIONS))
    return _numbers(record, key, (count, n)) if count else np.zeros((0, n))


def _list(record: Any, key: str, max_length: int) -> list[Any]:
    entries = record.get(key) if isinstance(record, Mapping) else None
    if not isinstance(entries, list) or len(entries) > max_length:
        raise SetError(f"evidence.{key}: expected a list of at most {max_length} entries")
    return entries


def _numbers(record: Any, key: str, shape: tuple[int, ...]) -> Array:
    try:
        values = np.array(record[key], dtype=float)
        if values.shape == shape and (np.abs(values) < 1e100).all():
            return values
    except (TypeError, ValueError, KeyError, OverflowError):
        pass
    raise SetError(f"evidence: {key}: expected finite numbers of shape {shape}")

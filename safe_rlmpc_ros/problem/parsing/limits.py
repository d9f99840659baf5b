"""The linear limits of the `constraints` section."""

import math
from collections.abc import Sequence

import numpy as np

from safe_rlmpc_ros.arrays import Array, frozen
from safe_rlmpc_ros.problem.attitude.parsing import attitude_ranges
from safe_rlmpc_ros.problem.limits import Limits
from safe_rlmpc_ros.problem.parsing.outline import SECTION_KEYS
from safe_rlmpc_ros.problem.parsing.section import MAX_ROWS, Section
from safe_rlmpc_ros.problem.schema import Outline


def parse_limits(section: Section, outline: Outline) -> Limits:
    """Validate all of `constraints` but its expressions."""
    n, m = len(outline.states), len(outline.inputs)
    state_min, state_max = _ranges(section, "state", outline.states)
    state_min, state_max = attitude_ranges(
        section, outline.states, state_min, state_max, outline.quaternions
    )
    input_min, input_max = _ranges(section, "input", outline.inputs)
    rates = section.bounds("input_rate", outline.inputs, math.inf)
    for name, rate in zip(outline.inputs, rates, strict=True):
        if rate <= 0:
            raise section.error("input_rate", f"{name}'s {rate:g} is not above zero")
    mixed_rows, mixed_max = _mixed_limits(section, n, m)
    mixed = len(mixed_max)
    names = [*outline.states, *outline.inputs, *(f"mixed limit {i + 1}" for i in range(mixed))]
    rows = np.vstack([np.eye(n + m), mixed_rows])
    lower = np.concatenate([state_min, input_min, np.full(mixed, -math.inf)])
    upper = np.concatenate([state_max, input_max, mixed_max])
    kept = np.isfinite(lower) | np.isfinite(upper)
    if not (kept.any() or section.raw("expressions", None)):
        raise section.document.error("constraints", "no limit is given, so there is none to keep")
    return Limits(
        names=tuple(name for name, keep in zip(names, kept, strict=True) if keep),
        C=frozen(rows[kept, :n]),
        D=frozen(rows[kept, n:]),
        lower=frozen(lower[kept]),
        upper=frozen(upper[kept]),
        state_min=state_min,
        state_max=state_max,
        input_min=input_min,
        input_max=input_max,
        input_step=frozen(rates * outline.sample_time),
    )


def _ranges(section: Section, kind: str, signals: Sequence[str]) -> tuple[Array, Array]:
    """Return the least and the greatest values, from the lists or under each signal's name."""
    lower = section.bounds(f"{kind}_min", signals, -math.inf).copy()
    upper = section.bounds(f"{kind}_max", signals, math.inf).copy()
    for index, name in enumerate(signals):
        key = f"{kind}_min"
        if name in section and name not in SECTION_KEYS["constraints"].split():
            if np.isfinite([lower[index], upper[index]]).any():
                raise section.error(name, f"{kind}_min or {kind}_max limits it too. Keep one.")
            key = name
            lower[index], upper[index] = signal_range(section, name)
        low, high = lower[index], upper[index]
        if low >= high:
            cause = f"{name}'s minimum of {low:g} is not below its maximum of {high:g}"
            raise section.error(key, cause)
    return frozen(lower), frozen(upper)


def signal_range(section: Section, name: str) -> tuple[float, float]:
    """Return the limits under a signal's own name. An open side is infinite."""
    given = section.listed(name)
    if isinstance(given, (list, tuple)) and len(given) == 2:
        given = dict(zip(("min", "max"), given, strict=True))
    if not isinstance(given, dict):
        raise section.error(name, "expected [min, max], or {min: ..., max: ...}")
    ends = Section(section.document, section.place(name), given, ("min", "max"))
    return ends.bounds("min", 1, -math.inf)[0], ends.bounds("max", 1, math.inf)[0]


def _mixed_limits(constraints: Section, n: int, m: int) -> tuple[Array, Array]:
    """Return the rows [C D] of `constraints.mixed`, and their maxima."""
    if "mixed" not in constraints:
        return np.zeros((0, n + m)), np.zeros(0)
    section = constraints.section("mixed", ("C", "D", "max"))
    given = section.listed("max")
    count = len(given) if isinstance(given, (list, tuple)) else 1
    if count > MAX_ROWS:
        raise section.error("max", f"{count} rows are over the limit of {MAX_ROWS}")
    upper = section.bounds("max", count, math.inf)
    blocks = [
        section.matrix(key, count, size) if key in section else np.zeros((count, size))
        for key, size in (("C", n), ("D", m))
    ]
    rows = np.hstack(blocks)
    if not rows.any(axis=1).all():
        raise section.error("C", f"row {rows.any(axis=1).argmin() + 1} of C and D is all zeros")
    return rows, upper

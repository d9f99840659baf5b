"""The `noise` section, and the boxes and sets in which noise is written."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.parsing.section import MAX_ROWS, Section
from safe_rlmpc_ros.problem.schema import Outline
from safe_rlmpc_ros.problem.settings import Halfspaces, NoiseSettings

# The most rows times states². A support of a set that is no box is a linear program, and a tube
# needs thousands.
MAX_SET_SIZE = 1_000_000


def parse_box(section: Section, outline: Outline) -> tuple[Array, Array]:
    """Return a section's `min` and `max`, each of shape (n,)."""
    lower = section.vector("min", outline.states)
    upper = section.vector("max", outline.states)
    for name, low, high in zip(outline.states, lower, upper, strict=True):
        if low > high:
            raise section.error("min", f"{name}'s {low:g} is above its maximum of {high:g}")
    return lower, upper


def _noise_set(section: Section, outline: Outline) -> Halfspaces:
    if "M" not in section and "m" not in section:
        lower, upper = parse_box(section, outline)
        return Halfspaces.box(lower, upper)
    if "min" in section or "max" in section:
        raise section.error("M", "give either min and max, or M and m, but not both")
    n = len(outline.states)
    normals = section.matrix("M", None, n)
    if len(normals) > MAX_ROWS:
        raise section.error("M", f"{len(normals)} rows are over the limit of {MAX_ROWS}")
    is_box = np.array_equal(normals, np.vstack([np.eye(n), -np.eye(n)]))
    if len(normals) * n**2 > MAX_SET_SIZE and not is_box:
        cause = f"its rows times the square of the states are over the limit of {MAX_SET_SIZE:,}"
        raise section.error("M", f"{cause}. Give fewer rows, or a box: min and max.")
    if not normals.any(axis=1).all():
        raise section.error("M", f"row {normals.any(axis=1).argmin() + 1} is all zeros")
    return Halfspaces(normals, section.vector("m", len(normals)))


def _floor(noise: Section, outline: Outline) -> Halfspaces:
    """Read `noise.floor`, which is a set like `noise` itself, or a half-width for each state."""
    given = noise.raw("floor")
    keys = ("min", "max", "M", "m")
    state_names = set(outline.states).difference(keys)
    if isinstance(given, dict) and state_names.isdisjoint(given):
        return _noise_set(noise.section("floor", keys), outline)
    half_widths = np.abs(noise.vector("floor", outline.states))
    return Halfspaces.box(-half_widths, half_widths)


def parse_noise(section: Section, outline: Outline) -> NoiseSettings:
    """Validate `noise`."""
    return NoiseSettings(
        first=_noise_set(section, outline),
        margin=section.number("margin", default=0.2, within=(0, 100)),
        min_samples=section.integer("min_samples", default=100, within=(1, 10**12)),
        floor=_floor(section, outline) if "floor" in section else None,
        confidence=section.number("confidence", default=0.95, within=(0, 1), ends="()"),
    )

"""Values, ranges and w from one set of transitions, and what to tell the user about them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.identification.equations.disturbances import explain
from safe_rlmpc_ros.identification.equations.prediction import Predictor, Uncertainties
from safe_rlmpc_ros.identification.equations.ranges import SIGMAS, Ranges, ranges_around
from safe_rlmpc_ros.identification.equations.regression import Fit, descend, local_fits, thinned
from safe_rlmpc_ros.logs.transitions import Transitions
from safe_rlmpc_ros.problem.equations.model import Equations, Unknown

ON_BOUND = 1e-4  # a value this near to an end of its given range, as a share of it, is on that end


@dataclass(frozen=True, eq=False)
class Estimate:
    """What one set of transitions says about the unknowns.

    Attributes:
        z: The best values, shape (size,), with no disturbance.
        ranges: Where the true values can be.
        w: The residuals that the disturbances do not explain, shape (N, n).
        equations: The equations with those values and ranges, rounded for the problem file.
        warnings: What the logs left undetermined.
    """

    z: Array
    ranges: Ranges
    w: Array
    equations: Equations
    warnings: list[str]


def estimate(predictor: Predictor, data: Transitions, negligible: Array) -> Estimate | None:
    """Fit the unknowns, or return None if no values were found that predict finite states.

    Residuals below `negligible`, shape (n,), count as zero.
    """
    minima = local_fits(predictor.for_search(), thinned(data), negligible)
    polished = (descend(predictor, data, minimum.z, negligible) for minimum in minima)
    fit = next((fit for fit in polished if np.isfinite(fit.cost)), None)
    if fit is None:
        return None
    ranges = ranges_around(predictor, data, fit)
    ambiguous = set()
    for minimum in minima:
        # Unknowns that may swap places, or one whose sign does not matter, have several minima.
        if not (_is_outside(minimum.z, ranges).any() and _is_as_good(minimum, minima[0])):
            continue
        rival = descend(predictor, data, minimum.z, negligible)
        is_outside = _is_outside(rival.z, ranges)
        if is_outside.any() and _is_as_good(rival, fit):
            ambiguous |= set(np.flatnonzero(is_outside).tolist())
            other = ranges_around(predictor, data, rival)
            low = np.minimum(ranges.low, other.low)
            high = np.maximum(ranges.high, other.high)
            ranges = replace(ranges, low=low, high=high)
            if rival.cost < fit.cost:
                fit = rival
    found = explain(predictor, data, fit, ranges, negligible)
    z = fit.z.copy()
    z[predictor.constant] = found.z[0, predictor.constant]
    warnings = bound_warnings(predictor, fit.z, ranges)
    warnings += range_warnings(predictor, ranges, sorted(ambiguous))
    equations = with_ranges(predictor.equations, z, ranges)
    return Estimate(z=z, ranges=ranges, w=found.w, equations=equations, warnings=warnings)


def _is_outside(z: Array, ranges: Ranges) -> Array:
    return (z < ranges.low) | (z > ranges.high)


def _is_as_good(rival: Fit, best: Fit) -> bool:
    """Say whether a likelihood-ratio test at `SIGMAS` fails to reject the rival."""
    return len(best.residuals) * (rival.cost - best.cost) < SIGMAS**2 / 2


def with_ranges(equations: Equations, z: Array, ranges: Ranges) -> Equations:
    """Return the equations with the unknowns' values from z, and their ranges from `ranges`."""
    unknowns = tuple(
        _rounded(unknown, float(ranges.low[i]), float(ranges.high[i]), float(z[i]))
        for i, unknown in enumerate(equations.unknowns, start=len(equations.disturbances))
    )
    return replace(equations, unknowns=unknowns)


def _rounded(first: Unknown, low: float, high: float, value: float) -> Unknown:
    """Drop the digits that mean nothing. The range is rounded outwards, within that of `first`."""
    if high <= low:
        return first
    places = 2 - math.floor(math.log10(high - low))

    def to_places(direction: Callable[[float], int], number: float) -> float:
        return round(direction(number * 10.0**places) / 10.0**places, places)

    low = max(to_places(math.floor, low), first.low)
    high = min(to_places(math.ceil, high), first.high)
    # W was measured at the value itself, so that keeps more digits.
    value = min(max(float(f"{round(value, places + 6):.15g}"), low), high)
    return replace(first, low=low, high=high, value=value)


def bound_warnings(predictor: Uncertainties, z: Array, ranges: Ranges) -> list[str]:
    """Warn of each unknown whose best value, in z, is at an end of its first range."""
    return [
        f"the best fit of {predictor.names[i]} is at its {key} of {ends[i]:g}, so that range may "
        "be wrong. Widen it unless it is certain, or look for a term that the equations lack."
        for i in predictor.fitted
        for key, ends in (("min", predictor.low), ("max", predictor.high))
        if abs(z[i] - ends[i]) < ON_BOUND * predictor.width[i] and i not in ranges.unexcited
    ]


def range_warnings(predictor: Uncertainties, ranges: Ranges, ambiguous: list[int]) -> list[str]:
    """Name the unknowns that the logs do not determine. The `ambiguous` have several minima."""
    is_kept = (ranges.low == predictor.low) & (ranges.high == predictor.high)

    def listed(indices: list[int]) -> str:
        *most, last = (predictor.names[i] for i in indices)
        return f"{', '.join(most)} and {last}" if most else last

    def keep(indices: list[int]) -> str:
        words = "keep their first ranges" if len(indices) > 1 else "keeps its first range"
        return f"{listed(indices)} {words}"

    warnings = []
    for group in ranges.confounded:
        kept = [i for i in group if is_kept[i]]
        warnings.append(
            f"the logs cannot tell {listed(group)} apart, so {keep(kept)}. "
            "Make one a constant, or record a motion in which they act differently."
        )
    if ranges.unexcited:
        warnings.append(
            f"the logs do not excite {listed(ranges.unexcited)}: any value fits as well, so "
            f"{keep(ranges.unexcited)}. Record a motion in which each has an effect."
        )
    if ambiguous:
        warnings.append(
            f"separate values of {listed(ambiguous)} fit equally well, and the result spans them. "
            "Give a first range that holds only the true one."
        )
    mentioned = {*ranges.unexcited, *ambiguous, *(i for group in ranges.confounded for i in group)}
    hidden = [i for i in predictor.constant.tolist() if is_kept[i] and i not in mentioned]
    if hidden:
        warnings.append(
            f"{keep(hidden)}: the disturbances and the residuals can hide as large an effect. "
            "Record larger motions."
        )
    return warnings

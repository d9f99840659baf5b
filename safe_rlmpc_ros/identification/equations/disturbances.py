"""What is left of each residual once the declared disturbances have explained all they can.

    w_k = s+_k - F(s_k, a_k, z_k), at the z_k within its range that minimises |w_k / scale|.

A push moves several states at once, in fixed proportions. A box around the whole residual would
lose those proportions, and count the push a second time.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.identification.equations.box_least_squares import box_least_squares
from safe_rlmpc_ros.identification.equations.prediction import Predictor
from safe_rlmpc_ros.identification.equations.ranges import Ranges
from safe_rlmpc_ros.identification.equations.regression import SEARCH_ROWS, Fit, rms
from safe_rlmpc_ros.logs.transitions import Transitions

# More rounds would put all of one state's noise down to a disturbance, at the others' expense.
ROUNDS = 3
WORTH_MOVING = 0.8  # the factor by which W must shrink for the unknowns to leave their best fit


@dataclass(frozen=True, eq=False)
class Explanation:
    """Each transition's z, shape (N, size), and the w that it leaves, shape (N, n)."""

    z: Array
    w: Array


def explain(
    predictor: Predictor, data: Transitions, fit: Fit, ranges: Ranges, negligible: Array
) -> Explanation:
    """Explain the transitions by the disturbances, with the same constant unknowns in all.

    A disturbance that lingers biases least squares, and the error then shows in w. So the unknowns
    move within `ranges` if that makes W clearly smaller. A w below `negligible`, shape (n,),
    counts as zero.
    """
    fixed = Explanation(np.tile(fit.z, (len(data), 1)), fit.residuals)
    if not len(predictor.varying):
        return fixed

    def improved(found: Explanation, moves_unknowns: bool) -> Explanation:
        for _ in range(ROUNDS):
            if (np.abs(found.w) <= negligible).all():
                break
            scale = np.maximum(rms(found.w), negligible)
            if moves_unknowns:
                found = _with_better_unknowns(predictor, data, found, ranges, scale)
            found = _step(predictor, data, found, predictor.varying, ranges, scale)
        return found

    def size(found: Explanation) -> float:
        """Return the geometric mean of the half-widths of the box around w."""
        half_widths = np.maximum(np.abs(found.w).max(axis=0), negligible)
        return float(np.exp(np.log(half_widths).mean()))

    fixed = improved(fixed, moves_unknowns=False)
    if not len(predictor.constant):
        return fixed
    moved = improved(fixed, moves_unknowns=True)
    return moved if size(moved) < WORTH_MOVING * size(fixed) else fixed


def smallest_w(
    predictor: Predictor, data: Transitions, z: Array, ranges: Ranges, noise: Array
) -> Array:
    """Return w, shape (N, n), as the controller finds it: with any z within `ranges` each time.

    It is smallest in units of `noise`, shape (n,). The search starts from `z`, shape (size,).
    """
    found = Explanation(np.tile(z, (len(data), 1)), predictor.residuals(data, z))
    columns = np.flatnonzero(ranges.high > ranges.low)
    if not len(columns):
        return found.w
    for _ in range(ROUNDS):
        if (np.abs(found.w) <= noise).all():
            break
        found = _step(predictor, data, found, columns, ranges, noise)
    return found.w


def _distances_to_bounds(
    predictor: Predictor, z: Array, columns: Array, ranges: Ranges
) -> tuple[Array, Array]:
    """Return how far z[..., columns] may go down and up, in units of the given ranges' widths."""
    width = predictor.width[columns]
    return (ranges.low - z)[..., columns] / width, (ranges.high - z)[..., columns] / width


def _step(
    predictor: Predictor,
    data: Transitions,
    found: Explanation,
    columns: Array,
    ranges: Ranges,
    scale: Array,
) -> Explanation:
    """Take a Gauss-Newton step in each transition's z[columns], wherever that lessens its w."""
    G = predictor.slopes(data, found.z, columns) / scale[:, None]
    down, up = _distances_to_bounds(predictor, found.z, columns, ranges)
    move = box_least_squares(G, found.w / scale, down, up)
    z = found.z.copy()
    z[:, columns] += move * predictor.width[columns]
    w = predictor.residuals(data, z)
    is_better = np.linalg.norm(w / scale, axis=1) < np.linalg.norm(found.w / scale, axis=1)
    keep = ~is_better
    z[keep] = found.z[keep]
    w[keep] = found.w[keep]
    return Explanation(z, w)


def _with_better_unknowns(
    predictor: Predictor, data: Transitions, found: Explanation, ranges: Ranges, scale: Array
) -> Explanation:
    """Minimise Σ |w_k / scale|² over the constant unknowns, with each d_k free, to first order."""
    constant = predictor.constant
    varying = predictor.varying
    # The worst transitions set W, and the others keep the unknowns from overshooting.
    worst = np.argsort(np.abs(found.w / scale).max(axis=1))[-SEARCH_ROWS:]
    rows = np.union1d(worst, np.linspace(0, len(data) - 1, SEARCH_ROWS).astype(int))
    subset = data.rows(rows)
    z = found.z[rows]
    w = found.w[rows] / scale
    J = predictor.slopes(subset, z, constant) / scale[:, None]
    G = predictor.slopes(subset, z, varying) / scale[:, None]
    d_low, d_high = _distances_to_bounds(predictor, z, varying, ranges)
    down, up = _distances_to_bounds(predictor, z[0], constant, ranges)
    start = 1 - down / (up - down)  # each range becomes [1, 2], as in the regression

    def errors(x: Array) -> Array:
        r = w - J @ ((x - start) * (up - down))
        d = box_least_squares(G, r, d_low, d_high)
        unexplained = r - np.einsum("kni,ki->kn", G, d)
        return np.append(unexplained, x - start)

    x = least_squares(
        errors, np.clip(start, 1, 2), bounds=(1, 2), diff_step=1e-6, ftol=1e-4, max_nfev=30
    ).x
    moved = found.z.copy()
    moved[:, constant] += (x - start) * (up - down) * predictor.width[constant]
    residuals = predictor.residuals(data, moved)
    return Explanation(moved, residuals) if np.isfinite(residuals).all() else found

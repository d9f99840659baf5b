"""What a first-order lag feeds to each stage of a Runge-Kutta step.

Under a held command a, a motor's output is a + gap · exp(-t / lag). Sampling that at the stages'
times takes dozens of steps where the lag is short. So an input in which the equations are affine
gets those four values instead for which the step has the exponential's first four moments.
"""

import math
from collections.abc import Iterator
from functools import cache

import casadi
import numpy as np
from numpy.polynomial import chebyshev

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.equations.symbolic import Batched, Symbol, column, symbols

# The largest error of a share that the controller uses.
TOLERANCE = 2e-7
HIGHEST_DEGREE = 12
CHECKED_LAGS = 200
# In a step of this many lags, nothing of the gap is left that `TOLERANCE` would notice.
SETTLED = 32.0
# Below this many lags in a step, the closed form loses digits, and so many terms of a series serve.
FEW_LAGS = 0.5
TERMS = 12


def exact_shares(lag: Symbol, step: float) -> Symbol:
    """Return six shares of the gap at a step's start, for any lag from zero up.

    They are one for each of the four stages, then what is left after half of the step, and after
    all of it. `lag` and `step` are in seconds.
    """
    x = step / casadi.fmax(lag, step)
    series = [sum((-x) ** j / math.factorial(j + k) for j in range(TERMS)) for k in range(1, 5)]
    slow = _shares(series, casadi.exp(-x / 2))
    return casadi.if_else(lag * FEW_LAGS > step, slow, _closed_form(lag, step))


def smooth_shares(lag: Symbol, step: float, low: float, high: float) -> Symbol:
    """Return `exact_shares` to within `TOLERANCE`, for a lag from `low` to `high`.

    The closed form is a small difference of large terms, whose rigorous bounds would all add up.
    So a polynomial takes its place where a short one fits: in the lag, or else in its inverse.
    """
    if low == high:
        return casadi.DM(share_values(np.array([low]), step)[0])
    for power in (1, -1) if low > 0 else (1,):
        ends = np.array([low, high]) ** power
        middle = ends.mean()
        half = (ends[1] - ends[0]) / 2
        nodes = chebyshev.chebpts2(CHECKED_LAGS)
        exact = share_values(np.maximum(middle + half * nodes, 0.0) ** power, step)
        coefficients = _fitted(nodes, exact)
        if coefficients is not None:
            position = ((lag if power == 1 else 1 / lag) - middle) / half
            return casadi.DM(coefficients) @ column(_powers(position, coefficients.shape[1]))
    return _closed_form(lag, step, has_floor=low < step / SETTLED)


def share_values(lags: Array, step: float) -> Array:
    """Return `exact_shares` for lags of shape (k,), in shape (k, 6)."""
    return _share_function()(lags[:, None] / step)[0]


def stage_inputs(
    command: Symbol, gap: Symbol, shares: list[Symbol], is_affine: Symbol
) -> Iterator[Symbol]:
    """Yield the motors' outputs at each stage of one step after another.

    Args:
        command: What the motors tend to. This and the others are symbols, or else all arrays.
        gap: Their first outputs less the command.
        shares: The entries of `exact_shares`.
        is_affine: 1 for each input in which the equations are affine, and 0 for the others.
    """
    *matched, halfway, left = shares
    sampled = [1.0, halfway, halfway, left]
    # Matched values may overshoot the command, where other equations might have no value.
    stages = [
        is_affine * one + (1 - is_affine) * other
        for one, other in zip(matched, sampled, strict=True)
    ]
    while True:
        for share in stages:
            yield command + share * gap
        gap = left * gap


def affine_inputs(right_side: casadi.Function) -> Array:
    """Return 1 for each input whose slope depends on no input, and else 0. Shape (m,)."""
    arguments = symbols(*map(right_side.nnz_in, range(right_side.n_in())))
    a = arguments[1]
    slopes = casadi.horzsplit(casadi.jacobian(right_side(*arguments), a))
    return np.array([not casadi.depends_on(slope, a) for slope in slopes], dtype=float)


def _closed_form(lag: Symbol, step: float, has_floor: bool = True) -> Symbol:
    halfway = casadi.exp(-step / 2 / (casadi.fmax(lag, step / SETTLED) if has_floor else lag))
    moments = [halfway**2]
    for order in range(4):
        moments.append((1 / math.factorial(order) - moments[-1]) * (lag / step))
    return _shares(moments[1:], halfway)


def _shares(moments: list[Symbol], halfway: Symbol) -> Symbol:
    """Solve for the stages' values. Moment k is the mean of (1 - t)^k / k! · exp(-t step / lag)."""
    zeroth, first, second, third = moments
    stages = [
        24 * third,
        12 * second - 24 * third,
        6 * first - 12 * second,
        6 * zeroth - 12 * first + 24 * third,
    ]
    return column([*stages, halfway, halfway**2])


@cache
def _share_function() -> Batched:
    (ratio,) = symbols(1)
    return Batched.of([ratio], [exact_shares(ratio, 1.0)])


def _fitted(nodes: Array, values: Array) -> Array | None:
    """Return the shortest polynomials that fit columns of values, shape (columns, degree + 1)."""
    for degree in range(1, HIGHEST_DEGREE + 1):
        powers = np.vander(nodes, degree + 1, increasing=True)
        coefficients = np.linalg.lstsq(powers, values, rcond=None)[0]
        # Half, since the error between the nodes is a little larger.
        if np.abs(powers @ coefficients - values).max() <= TOLERANCE / 2:
            return coefficients.T
    return None


def _powers(x: Symbol, count: int) -> list[Symbol]:
    powers = [casadi.SX(1.0), x]
    for exponent in range(2, count):
        powers.append(powers[exponent // 2] * powers[exponent - exponent // 2])
    return powers

"""A typical size for each signal, which makes margins and tolerances free of units.

A signal's scale is half its range. A range that dwarfs the rest of the problem, such as 0 to 1e6
for "not negative", says nothing about the signal, which then gets the scale of an unbounded one.
"""

import numpy as np

from safe_rlmpc_ros.arrays import Array

# A limit is far when it is this many times the size that the rest of the problem implies,
FAR = 30.0
# and this many times what the noise alone does to its signal.
FAR_FROM_NOISE = 1e3
# Beyond this many times the noise, a range gives no scale even if it is the narrowest of all.
IMPLAUSIBLE = 1e7
# Enough steps for an input to reach most states, and too few for an unstable mode to take over.
RESPONSE_STEPS = 5


def signal_scales(A: Array, B: Array, weights: Array, half_ranges: Array, noise: Array) -> Array:
    """Return a size for each state and input, shape (n + m,), each in its own unit.

    Args:
        A: The model's state matrix, shape (n, n).
        B: Its input matrix, shape (n, m).
        weights: The diagonal of the stage cost's weight, shape (n + m,).
        half_ranges: Half of each signal's range, shape (n + m,). Infinite where a side is open.
        noise: The size of the first noise set along each state, shape (n,).
    """
    coupling = np.abs(np.hstack([A, B]))
    input_gain, noise_gain = _response_gains(A, B)
    state_noise = noise_gain @ noise
    noise_sizes = np.concatenate([state_noise, _inputs_to_move(input_gain, state_noise)])
    # One far limit must not make another look near. So start from the ranges that are certainly
    # near, and add those that are in proportion to them until no more are.
    is_near = _plainly_near(half_ranges, noise_sizes, weights)
    while True:
        known = np.where(is_near, half_ranges, 0.0)
        sizes = _completed_sizes(known, weights, coupling)
        states, inputs = np.split(known, [len(A)])
        responses = np.concatenate([input_gain @ inputs, _inputs_to_move(input_gain, states)])
        is_newly_near = ~is_near & (half_ranges <= FAR * np.maximum(sizes, responses))
        if not is_newly_near.any():
            return sizes
        is_near |= is_newly_near


def axis_reach(M: Array, m: Array) -> Array:
    """Return how far {w : M w <= m} reaches along each axis, shape (n,). A box gives its radius."""
    sides = np.stack([M, -M])
    intercepts = np.divide(m[:, None], sides, out=np.full(sides.shape, np.inf), where=sides > 0)
    reach = np.abs(intercepts.min(axis=1)).max(axis=0)
    return np.where(np.isfinite(reach), reach, 0.0)


def _plainly_near(half_ranges: Array, noise_sizes: Array, weights: Array) -> Array:
    """Say which ranges the noise alone shows to be in proportion, shape (n + m,)."""
    with np.errstate(divide="ignore", over="ignore"):
        ratios = half_ranges / noise_sizes
    # With no range to go by, a signal's size is the one that costs 1. If the noise alone is far
    # larger, that size is too small to believe, and the narrowest range is the better guide.
    is_noise_costly = (np.sqrt(weights) * noise_sizes).max() > FAR
    narrowest = min(ratios.min(), IMPLAUSIBLE) if is_noise_costly else 0.0
    return ratios <= max(FAR_FROM_NOISE, narrowest)


def _response_gains(A: Array, B: Array) -> tuple[Array, Array]:
    """Return the sums over k < `RESPONSE_STEPS` of |A^k B| and of |A^k|."""
    powers = np.array([np.linalg.matrix_power(A, k) for k in range(RESPONSE_STEPS)])
    return np.abs(powers @ B).sum(axis=0), np.abs(powers).sum(axis=0)


def _inputs_to_move(gain: Array, states: Array) -> Array:
    """Return how much of each column of `gain` moves some state by its size, or 0 if none does."""
    known = states > 0
    effect = (gain[known] / states[known, None]).max(axis=0, initial=0.0)
    return np.divide(1.0, effect, out=np.zeros_like(effect), where=effect > 0)


def _completed_sizes(known: Array, weights: Array, coupling: Array) -> Array:
    """Return `known` with each zero replaced by the size that the others imply."""
    sizes = known.copy()
    n, count = coupling.shape
    # An unbounded signal is as large as one that costs the same, or as what drives it.
    typical_cost = float((weights * sizes**2).max()) or 1.0
    weighted = (sizes == 0) & (weights > 0)
    driven = np.pad((coupling * sizes).max(axis=1), (0, count - n))
    sizes[weighted] = np.maximum(np.sqrt(typical_cost / weights[weighted]), driven[weighted])
    # One without a weight is as large as what drives it, or as what it takes to drive the others.
    for _ in range(count):
        if sizes.all():
            break
        implied = np.pad((coupling * sizes).max(axis=1), (0, count - n))
        if not implied[sizes == 0].any():
            implied = _inputs_to_move(coupling, sizes[:n])
        sizes = np.where(sizes > 0, sizes, implied)
    return np.where(sizes > 0, sizes, 1.0)

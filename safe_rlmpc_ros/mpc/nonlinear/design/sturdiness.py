"""Further steps for a model whose tube is close to having no bound.

The tail is a fixed point, which is lost once the second-order terms feed on themselves. A choice's
*headroom* is how many times those terms may count before that happens at one of the steady states.
"""

import bisect
from dataclasses import replace
from functools import partial

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.design.tuner import COUNTS, HEADROOM, UNBOUNDED, Tuner

# So many cells are allowed where fewer leave no tube at the start. Learning soon makes them fewer.
MAX_NEEDED_CELLS = 160
# With the first ranges, this much headroom will do. It is found to within the step.
LEAST_HEADROOM = 1.09
HEADROOM_STEP = 0.05
# Learning is expected to leave this share of each range. The plant then needs headroom for its
# motion, and so this much is sought.
LEARNED_SHARE = 1 / 16
LEARNED_HEADROOM = 2.0
# In scales: an unknown that moves a resting plant by less than this does not show at rest.
UNSEEN = 1e-7


def holding_the_start(
    tuner: Tuner, weights: Array, levels: Array, is_cut: Array
) -> tuple[Array, Array]:
    """Return other weights and finer levels, if only they leave a tube at the first point."""
    tuner = _at_start(tuner)
    if _headroom(tuner, weights, levels) >= 1:
        return weights, levels
    sturdier = weights
    finer = levels
    while np.take(COUNTS, finer).prod() <= MAX_NEEDED_CELLS:
        sturdier, headroom = _sturdier(tuner, sturdier, finer)[-1]
        if headroom >= LEAST_HEADROOM:
            return sturdier, finer
        units = np.eye(len(levels), dtype=int)[is_cut & (finer < len(COUNTS) - 1)]
        if not (len(units) and headroom):
            break
        finer = min(finer + units, key=partial(replace(tuner, headroom=headroom).score, sturdier))
    return weights, levels


def ready_for_learning(tuner: Tuner, weights: Array, levels: Array, is_cut: Array) -> Array:
    """Return weights for the learned ranges, if the first ones leave some points without a tube.

    Weights that were tuned for the few points that have one would never let the plant reach the
    others. The new ones must still hold the start.
    """
    if replace(tuner, headroom=1.0).sizes(weights, levels).max() < UNBOUNDED or not is_cut.any():
        return weights
    middle = tuner.ranges.mean(axis=0)
    shares = np.where(is_cut & _shows_at_rest(tuner), LEARNED_SHARE, 1.0)
    narrow = middle + (tuner.ranges - middle) * shares
    learned = replace(tuner, ranges=narrow, headroom=LEARNED_HEADROOM)
    finest = np.where(is_cut, len(COUNTS) - 1, 0)
    for sturdier, _ in reversed(_sturdier(learned, weights, finest)):
        if _headroom(_at_start(tuner), sturdier, levels) >= LEAST_HEADROOM:
            return sturdier
    return weights


def _shows_at_rest(tuner: Tuner) -> Array:
    """Say which unknowns move a resting plant. The others, such as a lag, are learned slowly."""
    dynamics = tuner.dynamics
    _, slopes = dynamics.tangent(dynamics.arguments(tuner.points, np.zeros(dynamics.n_unknowns)))
    pushes = slopes[:, : dynamics.n, dynamics.own + dynamics.nd :]
    return np.asarray(np.abs(pushes).max(axis=(0, 1)) > UNSEEN)


def _at_start(tuner: Tuner) -> Tuner:
    return replace(
        tuner, points=tuner.points[:1], transitions=tuner.transitions[:1], headroom=HEADROOM
    )


def _sturdier(tuner: Tuner, weights: Array, levels: Array) -> list[tuple[Array, float]]:
    """Tune where a tube is about to be lost, for as long as that puts the loss off.

    Returns:
        The weights on the way, each with its headroom. The given ones are first, the best last.
    """
    found = [(weights, _headroom(tuner, weights, levels))]
    while 0 < found[-1][1] < tuner.headroom:
        weights, headroom = found[-1]
        tuned = replace(tuner, headroom=headroom).well_tuned(weights, levels)
        reached = _headroom(tuner, tuned, levels)
        if reached <= headroom:
            break
        found.append((tuned, reached))
    return found


def _headroom(tuner: Tuner, weights: Array, levels: Array) -> float:
    """Return the headroom of a choice, up to the tuner's own."""
    tries = np.arange(tuner.headroom, HEADROOM_STEP / 2, -HEADROOM_STEP)

    def has_every_tube(headroom: float) -> bool:
        return bool(replace(tuner, headroom=headroom).sizes(weights, levels).max() < UNBOUNDED)

    first = bisect.bisect_left(tries, True, key=has_every_tube)
    return float(tries[first]) if first < len(tries) else 0.0

"""How many steps of rows describe the terminal set (Gilbert and Tan 1991).

Writing a row as a mix of earlier ones bounds it by the same mix of their bounds. Any mix is a
proof that the row is redundant, however it was found.
"""

from bisect import bisect_left
from functools import partial

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.mpc.tube.design.tightening import Tightening
from safe_rlmpc_ros.sets.simplex import dual_simplex

MAX_TERMINAL_STEPS = 20_000
# From this many steps on, the loop is slow. Its rows then change so little from step to step that
# a sample of them proves as much, and they are so many that the best mix is worth looking for.
SLOW_STEPS = 64
# The simplex method takes too long with more states, and starts this many scales away.
MAX_SIMPLEX_STATES = 12
START_RADIUS = 1e6


def terminal_steps(tightening: Tightening, room: Array) -> int:
    """Return a t at which the rows for j < t imply those for j = t, and so all later ones.

    Args:
        tightening: The tube.
        room: From the reference to each side, shape (2, limits), all finite.

    Raises:
        ParameterError: If there is none up to `MAX_TERMINAL_STEPS`.
    """
    lengths = [6]
    is_implied = partial(_is_implied, tightening, room)
    while lengths[-1] < MAX_TERMINAL_STEPS:
        lengths.append(min(lengths[-1] + (lengths[-1] + 1) // 2, MAX_TERMINAL_STEPS))
    # The responses that the tightening has summed are at hand, so that range can be bisected.
    slow = [steps for steps in lengths if SLOW_STEPS < steps <= tightening.steps]
    for steps in lengths:
        if steps not in slow:
            if is_implied(steps):
                return steps
        elif steps == slow[0]:
            place = bisect_left(slow, True, key=is_implied)
            if place < len(slow):
                return slow[place]
    raise ParameterError(
        f"the terminal set needs more than {MAX_TERMINAL_STEPS} steps, because the closed loop "
        f"is slow (spectral radius {tightening.feedback.spectral_radius:.5f}). Raise the state "
        "weights, lengthen the sample time, or move the reference away from the limits."
    )


def _is_implied(tightening: Tightening, room: Array, steps: int) -> bool:
    """Say whether the terminal rows of the steps before `steps` imply those of that step."""
    system = tightening.problem.system
    horizon = tightening.problem.mpc.horizon
    used = np.append(np.arange(0, steps - 1, 1 + steps // SLOW_STEPS), [steps - 1, steps])
    bounds = (room - tightening.at(horizon + steps + 1)[horizon + used]) / system.limit_scale
    rows = tightening.feedback.responses(steps + 1)[used] * system.scale[: system.nx]
    rows /= system.limit_scale[:, None]
    reach = np.full_like(bounds[-1], np.inf)
    if steps > SLOW_STEPS and system.nx <= MAX_SIMPLEX_STATES:
        reach = _best_reach(rows, bounds)
    if np.isinf(reach).any():
        reach = np.minimum(reach, _least_squares_reach(rows, bounds))
    return bool((reach <= bounds[-1]).all())


def _least_squares_reach(rows: Array, bounds: Array) -> Array:
    """Return a bound on ±rows[-1] e, given ±rows[j] e <= bounds[j] for all earlier j.

    Two mixes are tried: the plain one, and one that leans on the row just before, which is nearly
    parallel once a slow mode rules.

    Args:
        rows: Shape (steps, limits, nx).
        bounds: Shape (steps, 2, limits).

    Returns:
        Shape (2, limits), infinite where nothing is proven.
    """
    last = rows[-1]
    before = rows[-2]
    lean = np.maximum((last * before).sum(axis=1), 0) / ((before**2).sum(axis=1) + 1e-300)
    wanted = np.vstack([last, last - lean[:, None] * before])
    upper, lower = bounds[:-1, 0].ravel(), bounds[:-1, 1].ravel()
    spans = np.abs(upper + lower)[:, None] + 1e-300
    earlier = rows[:-1].reshape(len(spans), -1) / spans
    mix = np.linalg.lstsq(earlier.T, wanted.T, rcond=1e-13)[0]
    plus = np.maximum(mix / spans, 0)
    minus = np.maximum(-mix / spans, 0)
    reach = np.stack([upper @ plus + lower @ minus, lower @ plus + upper @ minus])
    reach[:, np.abs(mix.T @ earlier - wanted).max(axis=1) > 1e-12] = np.inf
    plain, leaning = np.hsplit(reach, 2)
    return np.minimum(plain, leaning + lean * bounds[-2])


def _best_reach(rows: Array, bounds: Array) -> Array:
    """Return the bound of `_least_squares_reach`, from the mix that a linear program finds."""
    signed = np.stack([rows, -rows], axis=1)
    earlier = signed[:-1].reshape(-1, rows.shape[2])
    wanted = signed[-1].reshape(-1, rows.shape[2])
    lengths = np.linalg.norm(earlier, axis=1)
    kept = lengths > 1e-12
    normals = earlier[kept] / lengths[kept, None]
    offsets = bounds[:-1].ravel()[kept] / lengths[kept]
    sizes = np.abs(wanted).max(axis=1, keepdims=True) + 1e-300
    mix = np.maximum(dual_simplex(normals, offsets, START_RADIUS, wanted / sizes)[1], 0.0) * sizes
    is_exact = np.abs(mix @ normals - wanted).max(axis=1) <= 1e-12
    return np.where(is_exact, mix @ offsets, np.inf).reshape(2, -1)

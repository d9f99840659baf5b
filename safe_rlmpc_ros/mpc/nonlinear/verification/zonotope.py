"""Step 3: carry the departure e from each path through the stages, as a zonotope.

A zonotope is the set of all Z ξ with each entry of ξ within ±1. The radius of a row c over it is
the sum of |c Z|. One step multiplies the columns Z by A, and appends those of the new errors.
`reduction.py` then thins them out.
"""

from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.constants import DIVERGED
from safe_rlmpc_ros.mpc.nonlinear.verification.reduction import Zonotope
from safe_rlmpc_ros.mpc.nonlinear.verification.step import Step
from safe_rlmpc_ros.mpc.nonlinear.verification.tail import Bounds, bound_tail


def until_held(step: Step, start: Array, drift: Array) -> Bounds | None:
    """Bound e at each stage of a plan whose last stage is held for ever, or return `None`.

    Args:
        step: With the leading axes (cells, stages).
        start: The columns of e at first, as `start_of` returns them.
        drift: As `drift_of` returns it, shape (cells, stages, ne).
    """
    cells, stages, size = drift.shape
    carried = _carried(step, start, steps=stages - 1)
    if carried is None:
        return None
    last, radii = carried
    last.drop_short(radii[:, -1, :size])
    tail = bound_tail(step.take(np.s_[:, -1]), drift=drift[:, -1], start=last)
    if not tail.is_bounded.all():
        return None
    radii[:, -1] = tail.radii
    reach = np.array([radii, radii])
    reach[:, :, -1] = tail.reach
    return Bounds(reach, radii, is_bounded=np.ones((cells, stages), dtype=bool))


def until_still(step: Step, start: Array, still_from: int) -> Bounds | None:
    """Bound e at each stage of a plan under which nothing moves from the stage `still_from` on."""
    carried = _carried(step, start, steps=still_from)
    if carried is None:
        return None
    last, radii = carried
    size = step.rows.shape[3]
    for k in range(still_from + 1, radii.shape[1]):
        radii[:, k] = np.hstack([radii[:, still_from, :size], last.radii(step.rows[:, k, size:])])
    reach = np.array([radii, radii])
    return Bounds(reach, radii, is_bounded=np.ones(radii.shape[:2], dtype=bool))


def each_held(step: Step, drift: Array, headroom: float) -> Bounds:
    """Bound the tail of each stage on its own, from e = 0, with ρ counted `headroom` times."""
    cells, stages, size = drift.shape
    widened = replace(step, axes=headroom * step.axes)
    one_axis = widened.take(np.ones((cells, stages), dtype=bool))
    start = Zonotope(np.zeros(one_axis.persistent.shape), np.zeros((cells * stages, size, 0)))
    tail = bound_tail(one_axis, drift=drift.reshape(-1, size), start=start)
    return Bounds(
        reach=tail.reach.reshape(2, cells, stages, -1),
        radii=tail.radii.reshape(cells, stages, -1),
        is_bounded=tail.is_bounded.reshape(cells, stages),
    )


def _carried(step: Step, start: Array, steps: int) -> tuple[Zonotope, Array] | None:
    """Take some steps from the columns `start`. Return `None` if e diverges.

    Returns:
        The set after the last step. And the radii of `step.rows`, shape (cells, stages, rows),
        which are filled in up to the stage that it leads to.
    """
    _, _, size, constants = step.persistent.shape
    n = step.axes.shape[3]
    carried = Zonotope(held=start[:, :, :constants], fresh=start[:, :, constants:])
    radii = np.empty(step.rows.shape[:3])
    for k in range(steps + 1):
        here = step.take(np.s_[:, k])
        of_e = carried.radii(here.rows[:, :size])
        if not of_e.max() < DIVERGED:
            return None
        carried.reduce(of_e)
        radii[:, k] = np.hstack([of_e, carried.radii(here.rows[:, size:])])
        if k < steps:
            carried.advance(
                here.closed,
                here.persistent,
                errors=np.concatenate([here.fresh, here.axes], axis=2),
                sizes=np.hstack([here.fresh_sizes, here.remainder(radii[:, k])[:, :n]]),
            )
    return carried, radii

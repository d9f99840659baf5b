"""Step 3: carry the departure e from each path through the stages, as a zonotope.

A zonotope is the set of all Z ξ with each entry of ξ within ±1. The radius of a row c over it is
the sum of |c Z|. One step multiplies the columns Z by A, and appends those of the new errors.
"""

from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.constants import DIVERGED
from safe_rlmpc_ros.mpc.nonlinear.verification.expansion import Step
from safe_rlmpc_ros.mpc.nonlinear.verification.tail import Bounds, bound_tail


def until_held(step: Step, start: Array, drift: Array) -> Bounds | None:
    """Bound e at each stage of a plan whose last stage is held for ever, or return `None`.

    Args:
        step: With the leading axes (cells, stages).
        start: The columns of e at first, as `Expansion.start` returns them.
        drift: As `Expansion.drift` returns it, shape (cells, stages, ne).
    """
    cells, stages, _, constants = step.persistent.shape
    carried = _carried(step, start, steps=stages - 1)
    if carried is None:
        return None
    columns, radii = carried
    tail = bound_tail(
        step.take(np.s_[:, -1]),
        drift=drift[:, -1],
        persistent=columns[:, :, :constants],
        fresh=columns[:, :, constants:],
    )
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
    columns, radii = carried
    radii[:, still_from:] = np.abs(step.rows[:, still_from:] @ columns[:, None]).sum(axis=3)
    reach = np.array([radii, radii])
    return Bounds(reach, radii, is_bounded=np.ones(radii.shape[:2], dtype=bool))


def each_held(step: Step, drift: Array, headroom: float) -> Bounds:
    """Bound the tail of each stage on its own, from e = 0, with ρ counted `headroom` times."""
    cells, stages, nx = drift.shape
    widened = replace(step, axes=headroom * step.axes)
    one_axis = widened.take(np.ones((cells, stages), dtype=bool))
    tail = bound_tail(
        one_axis,
        drift=drift.reshape(-1, nx),
        persistent=np.zeros(one_axis.persistent.shape),
        fresh=np.zeros((cells * stages, nx, 0)),
    )
    return Bounds(
        reach=tail.reach.reshape(2, cells, stages, -1),
        radii=tail.radii.reshape(cells, stages, -1),
        is_bounded=tail.is_bounded.reshape(cells, stages),
    )


def _carried(step: Step, start: Array, steps: int) -> tuple[Array, Array] | None:
    """Take some steps from the columns `start`. Return `None` if e diverges.

    Returns:
        The columns after the last step, shape (cells, nx, columns), of which the first are for
        δp. And the radii of `step.rows`, shape (cells, stages, rows), filled in for those steps.
    """
    cells, _, nx, constants = step.persistent.shape
    n = step.axes.shape[3]
    per_step = step.fresh.shape[3] + n
    first = start.shape[2]
    columns = np.zeros((cells, nx, first + steps * per_step))
    columns[:, :, :first] = start
    radii = np.empty(step.rows.shape[:3])
    for k in range(steps):
        here = step.take(np.s_[:, k])
        used = first + k * per_step
        radii[:, k] = np.abs(here.rows @ columns[:, :, :used]).sum(axis=2)
        second_order = here.axes * here.remainder(radii[:, k])[:, None, :n]
        columns[:, :, :used] = here.closed @ columns[:, :, :used]
        # δp is the same at each step, so its effects add up in the same columns.
        columns[:, :, :constants] += here.persistent
        columns[:, :, used : used + per_step] = np.concatenate([here.fresh, second_order], axis=2)
    if not np.abs(columns).sum(axis=2).max() < DIVERGED:
        return None
    return columns, radii

"""Bounds on the departure e from each path: along a plan, or for stages that are each held."""

from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.verification.constants import HOPELESS
from safe_rlmpc_ros.mpc.nonlinear.verification.expansion import Step
from safe_rlmpc_ros.mpc.nonlinear.verification.tail import Bounds, bound_tail


def along_the_plan(step: Step, drift: Array, stands_from: int | None) -> Bounds | None:
    """Carry a zonotope from the measured state to the last stage, and bound the tail from there.

    There is no tail if the plant stands still from the stage `stands_from` on.
    """
    cells, stages, nx, kept = step.persistent.shape
    n = step.axes.shape[3]
    fresh = step.fresh.shape[3]
    columns = np.zeros((cells, nx, kept + (stages - 1) * (fresh + n)))
    radii = np.empty(step.rows.shape[:3])
    used = kept
    for k in range(stages - 1 if stands_from is None else stands_from):
        here = step.take(np.s_[:, k])
        known = columns[:, :, :used]
        radii[:, k] = np.abs(here.rows @ known).sum(axis=2)
        known[...] = here.closed @ known
        known[:, :, :kept] += here.persistent
        columns[:, :, used : used + fresh] = here.fresh
        used += fresh + n
        columns[:, :, used - n : used] = here.axes * here.remainder(radii[:, k])[:, None, :n]
    if not np.abs(columns).sum(axis=2).max() < HOPELESS:
        return None
    is_bounded = np.ones((cells, stages), dtype=bool)
    if stands_from is not None:
        radii[:, stands_from:] = np.abs(step.rows[:, stands_from:] @ columns[:, None]).sum(axis=3)
        return Bounds(np.array([radii, radii]), radii, is_bounded)
    last = step.take(np.s_[:, -1])
    tail = bound_tail(last, drift[:, -1], columns[:, :, :kept], columns[:, :, kept:])
    radii[:, -1] = tail.radii
    reach = np.array([radii, radii])
    reach[:, :, -1] = tail.reach
    return Bounds(reach, radii, is_bounded) if tail.is_bounded.all() else None


def each_held(step: Step, drift: Array, headroom: float) -> Bounds:
    """Bound the tail of each stage on its own, from e = 0, with ρ counted `headroom` times."""
    shape = drift.shape[:2]
    flat = replace(step, axes=headroom * step.axes).take(np.ones(shape, dtype=bool))
    drift = drift.reshape(-1, drift.shape[2])
    tail = bound_tail(flat, drift, 0 * flat.persistent, flat.axes[:, :, :0])
    return Bounds(
        tail.reach.reshape(2, *shape, -1),
        tail.radii.reshape(*shape, -1),
        tail.is_bounded.reshape(shape),
    )

"""Linear models of the clearances and the torques, as rows on the free knots' speeds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.arm.planning.verification import Check, Pair
from safe_rlmpc_ros.mpc.arm.reference import Reference
from safe_rlmpc_ros.mpc.arm.tracking.tube import Tracker
from safe_rlmpc_ros.scene.scene import Scene

# In metres: a pair with more room than this gets no row.
FURTHEST = 0.1
MOST_CLEARANCE_ROWS = 32
# The share of a torque's range that a plan aims to leave free on each side.
TORQUE_BUFFER = 0.025
TOLERANCE = 1e-7
# In radians or metres. A joint that moves less in an interval has no direction.
STILL = 1e-3


@dataclass(frozen=True, eq=False)
class Rows:
    """lower <= matrix x <= upper, where x lists one joint's speeds after another's."""

    matrix: Array
    lower: Array
    upper: Array

    @classmethod
    def joined(cls, parts: Sequence[Rows]) -> Rows:
        """Return all the rows of some others."""
        return cls(
            np.vstack([part.matrix for part in parts]),
            np.concatenate([part.lower for part in parts]),
            np.concatenate([part.upper for part in parts]),
        )

    def hold(self, x: Array) -> bool:
        """Say whether x meets every row."""
        values = self.matrix @ x
        return bool(((values >= self.lower - TOLERANCE) & (values <= self.upper + TOLERANCE)).all())


def clearance_rows(
    check: Check, age: int, tracker: Tracker, widest: Tracker, floors: dict[Pair, float]
) -> Rows:
    """Return rows that keep the nearest pairs of a checked reference apart."""
    contacts = check.contacts
    room = contacts.margins - check.buffers
    # The last box stands for all later time, so it does not move closer as time passes.
    is_last = contacts.boxes == len(check.intervals) - 1
    if widest is not tracker and contacts.is_scene[is_last].any():
        # The arm keeps to where it is still clear of the scene if the ranges reopen.
        growth = widest.resting_error(check.reference.positions[-1]) - check.tube.above[-1]
        room -= contacts.is_scene * (np.abs(contacts.slopes) @ np.maximum(growth, 0.0))
    for case in np.flatnonzero(room < 0).tolist() if floors else ():
        if contacts.pair(case) in floors:
            room[case] = max(contacts.gaps[case] - floors[contacts.pair(case)], room[case])
    intervals = check.intervals[contacts.boxes]
    shifted = np.where(is_last, tracker.intervals - 1, intervals - age)
    shifted = np.minimum(shifted, tracker.intervals - 1)
    cases = np.flatnonzero((shifted >= 0) & (room < FURTHEST))
    cases = cases[np.argsort(room[cases])[:MOST_CLEARANCE_ROWS]]
    slopes = contacts.slopes[cases]
    start = tracker.influence[shifted[cases]]
    end = tracker.influence[shifted[cases] + 1]
    # The nearer end of an interval counts.
    travel = np.diff(check.tube.centres, axis=0)[intervals[cases]]
    is_leaving = (slopes * travel).sum(axis=1) > STILL
    present = _seen_later(check.reference, age).free_velocities.T.ravel()
    shape = (len(cases), len(present))
    nearer = np.where(is_leaving[:, None, None], start, end)
    matrix = (slopes[..., None] * nearer).reshape(shape)
    room = room[cases]
    if tracker.lag_spread.any():
        # The lag's doubt widens a box as it travels. To slow down wins that back, but no more.
        doubt = np.abs(slopes) * tracker.lag_spread / tracker.grid.step * (np.abs(travel) > STILL)
        widening = ((doubt * np.sign(travel))[..., None] * (end - start)).reshape(shape)
        is_short = room < 0
        at_standstill = room + (doubt * np.abs(travel)).sum(axis=1)
        matrix = np.vstack([matrix - widening, matrix[is_short]])
        room = np.append(room, at_standstill[is_short])
    is_movable = np.abs(matrix).max(axis=1) > 1e-6
    lower = matrix @ present - room
    return Rows(matrix[is_movable], lower[is_movable], np.full(is_movable.sum(), np.inf))


def torque_rows(
    check: Check, age: int, backup: Reference, scene: Scene, max_acceleration: Array
) -> Rows:
    """Return rows that keep the torques within their limits, or no worse than the backup's."""
    torques = check.tube.torques
    grid = backup.grid
    present = backup.free_velocities.T.ravel()
    if torques is None:
        return Rows(np.zeros((0, len(present))), np.zeros(0), np.zeros(0))
    n = len(max_acceleration)
    stages = np.minimum(np.arange(grid.ahead) + age, grid.ahead)
    inertias = torques.inertias[stages]
    checked = check.reference.accelerations[grid.past + stages]
    planned = backup.accelerations[grid.past : -1]
    change = (inertias @ (planned - checked)[..., None])[..., 0]
    buffer = TORQUE_BUFFER * (scene.upper[-n:] - scene.lower[-n:])
    room = np.array(
        [torques.low[stages] - scene.lower[-n:], scene.upper[-n:] - torques.high[stages]]
    )
    room = np.maximum(room + np.array([change, -change]), 0.0)
    # Within the buffer, half of what is left may still be used, or the arm could never leave.
    usable = np.maximum(room - buffer, room / 2)
    down = -usable[0]
    up = usable[1]
    offset = (inertias @ planned[..., None])[..., 0]
    reach = np.abs(inertias) @ max_acceleration
    stage, joint = np.nonzero((offset + down > -reach) | (offset + up < reach))
    differences = np.eye(grid.ahead, grid.ahead - 1) - np.eye(grid.ahead, grid.ahead - 1, -1)
    matrix = inertias[stage, joint][..., None] * differences[stage][:, None] / grid.step
    matrix = matrix.reshape(len(stage), len(present))
    values = matrix @ present
    return Rows(matrix, values + down[stage, joint], values + up[stage, joint])


def _seen_later(reference: Reference, knots: int) -> Reference:
    for _ in range(knots):
        reference = reference.advanced()
    return reference

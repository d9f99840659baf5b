"""The obstacles for one tube: the verifier's check, and the planner's rows."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.recovery.scene_limits import RESTING_SPEED, still_part
from safe_rlmpc_ros.mpc.tube.scene.body_tube import BodyTube, Envelope
from safe_rlmpc_ros.mpc.tube.tracking.cuts import Cuts, joined
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.scene.body import Sweep
from safe_rlmpc_ros.scene.clearance import BLOCK, clearances
from safe_rlmpc_ros.scene.half_spaces import HalfSpaces, half_spaces
from safe_rlmpc_ros.scene.points import Points
from safe_rlmpc_ros.scene.scene import Scene
from safe_rlmpc_ros.scene.separation import from_points
from safe_rlmpc_ros.scene.shapes import polar

# In metres: the planner asks for this much more than the verifier, since its planes are those of
# another plan, and the next scan hits the same wall in other places. Early stages, which can move
# little, get no less than the second figure.
MARGIN = 0.01
LEAST_MARGIN = 0.001
# Past the horizon, the gap between the stages that get rows grows by this share of the time since.
THINNING = 0.2
# The planner asks for this share of `RESTING_SPEED`.
RESTING_SHARE = 0.8
# A plan that is to come nearer to a moving obstacle must rest sooner: by this share of the time
# until they meet. It keeps so many seconds and samples to move in, or it could never leave.
SOONER = 0.7
LEAST_MOVING_TIME = 0.6
LEAST_MOVING_SAMPLES = 4


class Obstacles:
    """One sample's obstacles and points, for plans from `state`."""

    def __init__(self, problem: Problem, tube: BodyTube, scene: Scene, state: Array) -> None:
        self._problem = problem
        self._tube = tube
        self._scene = replace(scene, body=tube.body)
        self._state = state
        moving = tuple(each for each in scene.obstacles if each.speed)
        self._moving = replace(self._scene, obstacles=moving, points=None)
        self._still = still_part(self._scene) if moving else self._scene

    def is_clear(self, envelope: Envelope) -> bool:
        """Say whether it is proved that a tube touches nothing, but at rest what moves."""
        # One that moves reaches every place in the end, so the plan must have come to rest.
        if self._moving.obstacles and envelope.is_moving[-1]:
            return False
        if self._moving.obstacles and not _is_clear(self._moving, envelope.sweep):
            return False
        still = self._still
        # In the open, one box spares a scan the sweep, which costs more than the plan did.
        if not still.obstacles and (still.points is None or envelope.is_far_from(still.points)):
            return True
        return _is_clear(still, envelope.merged_sweep)

    def is_touching(self) -> bool:
        """Say whether the body overlaps something still already, so that no plan can be clear."""
        now = self._tube.body.at(self._state[None, self._tube.indices])
        return not _is_clear(self._still, now)

    def resting_stages(self, guide: Envelope) -> list[int | None]:
        """Return the stages from which to try to be at rest, the best first. `None` is never."""
        if not self._moving.obstacles:
            return [None]
        never_resting = replace(guide.sweep, is_moving=np.ones(len(guide.bow), dtype=bool))
        is_met = clearances(self._moving, never_resting).min(axis=1) < 0
        is_met[-1] = True
        meeting = int(is_met.argmax())
        sooner = min(int(SOONER * meeting), self._problem.mpc.horizon)
        sooner = max(sooner, least_moving_stages(self._problem))
        if sooner < meeting:
            return [sooner, meeting]
        return [meeting] if meeting > self._problem.delay else []

    def cuts(self, guide: Envelope, resting: int | None, *, is_verified: bool) -> Cuts | None:
        """Return rows that keep a plan near `guide` clear, and at rest from a stage on.

        Each interval gets the planes that touch the obstacles nearest to its middle, and both of
        its ends must keep them. A guide that `is_verified` keeps the rows of its early stages.
        """
        tube = self._tube
        intervals = np.minimum(tube.outputs.thinned(0, THINNING), len(guide.bow) - 1)
        places = (guide.path[intervals] + guide.path[intervals + 1]) / 2
        if not is_verified:
            contact = self._first_contact(guide)
            places[intervals >= contact] = guide.path[contact]
        is_moving = True if resting is None else intervals < resting
        body = tube.body.at(places, guide.ahead[intervals], is_moving)
        planes = half_spaces(self._scene, places, body)
        points = self._scene.points
        doubtful = None
        if points is not None and not is_verified:
            doubtful = _doubtful_points(points, guide.merged_sweep)
        if doubtful is not None:
            # The points at fault need not be the nearest ones, so they get planes of their own.
            more = half_spaces(replace(self._scene, obstacles=(), points=doubtful), places, body)
            planes = HalfSpaces(*(np.hstack(parts) for parts in zip(planes, more, strict=True)))

        # Axes from here on: the interval, its two ends, and the planes or the pose.
        ends = np.stack([intervals, intervals + 1], axis=1)
        across = planes.slopes.swapaxes(1, 2)
        centres = (guide.low[ends] + guide.high[ends]) / 2
        spread = (guide.high[ends] - guide.low[ends]) / 2 + guide.bow[intervals, None]
        sensitivity = np.abs(across)
        if tube.body.heading is not None:
            sensitivity[:, tube.body.heading] = tube.body.lever
        gaps = planes.margins[:, None] + (centres - places[:, None]) @ across - spread @ sensitivity

        regained = MARGIN * (ends[..., None] / self._problem.mpc.horizon) ** 2
        present = gaps if is_verified else np.maximum(gaps, LEAST_MARGIN)
        wanted = np.minimum(present + regained, MARGIN)
        slopes, at_zero = tube.outputs.affine(self._state, ends, tube.pose)
        lower = wanted - gaps + (guide.path[ends] - at_zero) @ across
        is_used = np.isfinite(gaps)
        rows = (planes.slopes[:, None] @ slopes)[is_used]
        cuts = Cuts(rows=rows, lower=lower[is_used], upper=np.full(len(rows), np.inf))
        return joined(cuts, None if resting is None else self._resting_cuts(resting))

    def _resting_cuts(self, resting: int) -> Cuts:
        outputs = self._tube.outputs
        stages = outputs.thinned(resting, THINNING / 2)
        slopes, at_zero = outputs.affine(self._state, stages, self._tube.speed)
        most = RESTING_SHARE * RESTING_SPEED
        return Cuts(
            rows=slopes.reshape(at_zero.size, slopes.shape[2]),
            lower=-most - at_zero.ravel(),
            upper=most - at_zero.ravel(),
        )

    def _first_contact(self, guide: Envelope) -> int:
        """Return the first interval in which the nominal body itself runs into something still.

        From there on, the nearest plane may be on the obstacle's far side.
        """
        if not self._still.has_obstacles:
            return len(guide.bow)
        nominal = replace(guide, low=guide.path, high=guide.path, bow=np.zeros(guide.bow.shape))
        is_blocked = ~(clearances(self._still, nominal.merged_sweep) >= 0).all(axis=1)
        return int(is_blocked.argmax()) if is_blocked.any() else len(guide.bow)


def least_moving_stages(problem: Problem) -> int:
    """Return for how many stages a plan that comes up to a moving obstacle may still move."""
    samples = min(math.ceil(LEAST_MOVING_TIME / problem.sample_time), problem.mpc.horizon)
    return problem.delay + max(samples, LEAST_MOVING_SAMPLES)


def _is_clear(scene: Scene, sweep: Sweep) -> bool:
    points = None if scene.points is None else _doubtful_points(scene.points, sweep)
    if points is not None:
        assert scene.points is not None
        # The planner's own planes, at the nearest points, separate all of a convex thing at once.
        nearest = _nearest_points(points, sweep)
        touching = np.stack([nearest, _nearest_points(scene.points, sweep)], axis=1)
        _, normals = polar(sweep.centres[:, None] - touching)
        sweep = replace(sweep, normals=np.concatenate([sweep.normals, normals], axis=1))
        # Most plans that fail do so at the point nearest to an interval, which is quick to judge.
        if from_points(sweep, nearest).gap.min() < points.margin:
            return False
    scene = replace(scene, points=points)
    return not scene.has_obstacles or bool((clearances(scene, sweep) >= 0).all())


def _nearest_points(points: Points, sweep: Sweep) -> Array:
    return points.places[points.tree.query(sweep.centres)[1]]


def _doubtful_points(points: Points, sweep: Sweep) -> Points | None:
    """Leave out the points that are clear of the box around each interval.

    A tube is made of boxes, so this leaves few to judge, and mostly spares a scan its tree.
    """
    candidates = points.around(sweep.centres, sweep.reach + points.margin)
    if not len(candidates):
        return None
    low = (sweep.corners - sweep.half_widths).min(axis=1)
    high = (sweep.corners + sweep.half_widths).max(axis=1)
    needed = (sweep.radius[:, None] + points.margin) ** 2
    doubtful = []
    for start in range(0, len(candidates), BLOCK):
        block = candidates[start : start + BLOCK]
        squares = np.zeros((len(low), len(block)))
        for coordinate, least, greatest in zip(block.T, low.T, high.T, strict=True):
            outside = np.maximum(least[:, None] - coordinate, coordinate - greatest[:, None])
            squares += np.maximum(outside, 0.0) ** 2
        doubtful.append(block[~(squares > needed).all(axis=0)])
    places = np.concatenate(doubtful)
    return Points(places, points.margin) if len(places) else None

"""The scene as further limits of any forecaster: narrower bounds, and planes at the obstacles."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.recovery.forecast import OPEN, Forecast, Forecaster, Slopes
from safe_rlmpc_ros.scene.body import Sweep
from safe_rlmpc_ros.scene.clearance import clearances
from safe_rlmpc_ros.scene.half_spaces import half_spaces
from safe_rlmpc_ros.scene.scene import Scene

# In metres: an obstacle's excess counts in this unit, unless the position's own scale is less.
OBSTACLE_UNIT = 1.0
# In that unit: a plane stands this far back, so that staying put keeps it in spite of rounding.
ROUNDING = 1e-5
# A forecast rests once no part of the body moves faster than this, in m/s.
RESTING_SPEED = 0.005


class _Extended(Forecaster):
    """A forecaster with further limits ±rows z <= sides after its own. They have no back-offs.

    Args:
        inner: The model, with its own limits.
        rows: Shape (stages, limits, nz).
        sides: Shape (stages, 2, limits), upper sides first.
    """

    def __init__(self, inner: Forecaster, rows: Array, sides: Array) -> None:
        super().__init__(inner.problem)
        self.is_linear = inner.is_linear
        self.gain_ratio = inner.gain_ratio
        self._inner = inner
        self._further_rows = rows
        self._further_sides = sides

    def advance(self, z: Array) -> Array:
        return self._inner.advance(z)

    def allowed(self, x: Array, u: Array) -> Array:
        return self._inner.allowed(x, u)

    def followed(self, x: Array, points: Array, gains: Array) -> Array:
        return self._inner.followed(x, points, gains)

    def excess(self, points: Array) -> Array:
        values = (self._further_rows @ points[..., None])[..., 0]
        further = np.stack([values, -values], axis=1) - self._further_sides
        return np.concatenate([self._inner.excess(points), np.maximum(further, -OPEN)], axis=2)

    def slopes(self, plan: Forecast) -> Slopes:
        own = self._inner.slopes(plan)
        further = self._further_rows @ own.points
        return replace(own, limits=np.concatenate([own.limits, further], axis=1))

    def back_offs(self, plan: Forecast) -> Array:
        further = np.zeros(self._further_sides.shape)
        return np.concatenate([self._inner.back_offs(plan), further], axis=2)

    def adopted(self, plan: Forecast) -> Forecast:
        """Return a forecast of the inner model as one of this, with the further limits."""
        return Forecast(self, plan.points, self.excess(plan.points), plan.gains)

    def _classify(self, *, is_input: Array, is_place: Array, is_obstacle: Array) -> None:
        """Say of each further limit what kind it is."""
        inner = self._inner
        self.is_hard = np.append(inner.is_hard, is_input)
        self.is_direct = np.append(inner.is_direct, is_input)
        self.is_place = np.append(inner.is_place, is_place)
        self.is_obstacle = np.append(inner.is_obstacle, is_obstacle)


class Narrowed(_Extended):
    """Adds a limit for each of `scene.narrowed`, for plans that start with the path `start`.

    Its first `fixed` inputs have left already, so no limit applies to them.
    """

    def __init__(self, inner: Forecaster, scene: Scene, start: Array, fixed: int) -> None:
        system = inner.system
        signals = np.array(scene.narrowed)
        is_input = signals >= system.measured
        columns = np.where(is_input, signals - system.measured + inner.nx, signals)
        scale = system.scale[columns]
        bounds = np.array([scene.upper[signals], -scene.lower[signals]]) / scale
        sides = np.tile(bounds, (inner.stages, 1, 1))
        if system.limits_rates:
            # A limited rate takes an input to its new range only step by step.
            inputs = columns[is_input] - inner.nx
            last = start[fixed, inner.nx - inner.m + inputs]
            steps = np.maximum(np.arange(inner.stages) + 1 - fixed, 1)[:, None, None]
            reachable = np.array([last, -last]) - steps * inner.input_step[inputs]
            sides[..., is_input] = np.maximum(sides[..., is_input], reachable)
        sides[:fixed, :, is_input] = OPEN
        # The margins are shares of this unit, so that they shrink with the range.
        unit = np.minimum(bounds.sum(axis=0) / 2, 1.0)
        rows = np.eye(inner.nx + inner.m)[columns] / unit[:, None]
        super().__init__(inner, np.tile(rows, (inner.stages, 1, 1)), sides / unit)
        is_place = inner.moves_at_rest(np.eye(inner.nx + inner.m)[columns])
        self._classify(is_input=is_input, is_place=is_place, is_obstacle=np.zeros_like(is_input))
        input_scale = system.scale[inner.nx :]
        self._least_input = scene.lower[system.measured :] / input_scale
        self._greatest_input = scene.upper[system.measured :] / input_scale

    def allowed(self, x: Array, u: Array) -> Array:
        """Return the input nearest to u within the narrower limits, as far as its rate allows."""
        return super().allowed(x, np.clip(u, self._least_input, self._greatest_input))


class Obstructed(_Extended):
    """Adds the planes that touch the nearest still obstacles along `guide`, a plan that brakes.

    An obstacle counts as smaller by as much as the body overlaps it now. So a robot that is too
    close breaks no limit by staying, and nothing pushes it out.
    """

    def __init__(self, guide: Forecast, scene: Scene) -> None:
        assert scene.body is not None
        inner = guide.forecaster
        scale = inner.system.scale
        n = inner.system.measured
        path = guide.points[:, :n] * scale[:n]
        now = scene.body.at(path[:1])
        # Past a contact, the nearest plane may be on the obstacle's far side.
        is_blocked = ~(clearances(scene, sweep_of(guide, scene), now) >= 0).all(axis=1)
        if is_blocked.any():
            last_clear = int(is_blocked.argmax())
            path[last_clear:] = path[last_clear]
        planes = half_spaces(scene, path, scene.body.at(path), excused=now)
        is_used = np.isfinite(planes.margins).any(axis=0)
        slopes = planes.slopes[:, is_used]
        upper = planes.margins[:, is_used] - (slopes @ path[..., None])[..., 0]

        unit = min(OBSTACLE_UNIT, float(scale[list(scene.body.position)].min()))
        rows = np.pad(-slopes * scale[:n] / unit, ((0, 0), (0, 0), (0, len(scale) - n)))
        sides = np.stack([upper / unit + ROUNDING, np.full(upper.shape, np.inf)], axis=1)
        super().__init__(inner, rows, sides)
        every = np.ones(upper.shape[1], dtype=bool)
        self._classify(is_input=~every, is_place=every, is_obstacle=every)


def still_part(scene: Scene) -> Scene:
    """Return the scene without the obstacles that may move."""
    return replace(scene, obstacles=tuple(each for each in scene.obstacles if not each.speed))


def sweep_of(plan: Forecast, scene: Scene, extra_samples: int = 0) -> Sweep:
    """Return the body along a forecast, with no uncertainty.

    With `extra_samples`, it counts as moving for so many samples more than it does.
    """
    assert scene.body is not None
    problem = plan.forecaster.problem
    n = len(problem.states)
    path = plan.points[:, :n] * problem.system.scale[:n]
    steps = np.linalg.norm(np.diff(scene.body.corners(path), axis=0), axis=2).max(axis=1)
    (fast,) = np.nonzero(steps > RESTING_SPEED * problem.sample_time)
    moving_samples = fast.max(initial=-1) + 1 + extra_samples
    return scene.body.sweep(
        low=path,
        high=path,
        bow=np.zeros((len(steps), n)),
        ahead=problem.sample_time * np.arange(1, len(path)),
        is_moving=np.arange(len(steps)) < moving_samples,
    )

"""A JointTrajectory, interpolated as by joint_trajectory_controller.

docs/tasks.md lists the messages that the two treat differently.
"""

from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.angles import unwrapped
from safe_rlmpc_ros.problem.attitude.quaternions import signs_along
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.problem.signals.paths import parse_path
from safe_rlmpc_ros.problem.signals.reader import header_stamp
from safe_rlmpc_ros.timing.frames.locator import Locator
from safe_rlmpc_ros.timing.trajectory.base import Trajectory, seconds, table_of
from safe_rlmpc_ros.timing.trajectory.motion import rates_of

ARRAYS = ("positions", "velocities", "accelerations", "effort")


class JointTrajectory(Trajectory):
    """Starts at its stamp, or at once if that is zero. A joint that it omits stays where it is."""

    def __init__(self, message: Any, problem: Problem) -> None:
        super().__init__(problem)
        self._stamp = header_stamp(message)
        points = message.points
        self._times = seconds(point.time_from_start for point in points)
        steps = np.diff(self._times)
        if steps.min(initial=1.0) <= 0:
            index = int((steps <= 0).argmax())
            raise self._error(
                f"time_from_start must rise, but goes from {self._times[index]:g} s to "
                f"{self._times[index + 1]:g} s at point {index + 1}"
            )
        names = list(message.joint_names)
        width = len(names) or max(len(getattr(points[0], array)) for array in ARRAYS)
        self._sources = self._find(names, width)
        self._tables = {array: self._table(points, array, width) for array in ARRAYS}
        self._rates = self._find_rates()
        for state, (array, _) in self._sources.items():
            is_missing = np.isnan(self._tables[array]).any(axis=1)
            if array == "positions" and state not in self._rates and is_missing.any():
                raise self._error(f"point {is_missing.argmax()} has no positions")

    def rows(self, present: Array, now: float, locator: Locator | None = None) -> Array:
        """Return the rows. A first point in the future is approached from `present`."""
        times = self._times + (0.0 if self._stamp is None else self._stamp / 1e9 - now)
        at = self._sample_times(times[-1])
        rows = self._resting(len(at))
        self._remove_flips(present)
        for state, (array, joint) in self._sources.items():
            if state in self._rates:
                continue
            if joint is None:
                rows[:, state] = present[state] if array == "positions" else 0.0
            elif array == "positions":
                rows[:, state] = self._positions(state, joint, present, times, at)
            elif not np.isnan(self._tables[array][:, joint]).all():
                values = self._tables[array][:, joint]
                is_given = ~np.isnan(values)
                rows[:, state] = np.interp(at, times[is_given], values[is_given])
            elif array == "velocities":
                positions = self._tables["positions"][:, joint]
                self._require_finite(positions[:, None], "point {}, which has no velocities,")
                rows[:, state] = self._slope(np.interp(at, times, positions))
        for rate, state in self._rates.items():
            rows[:, rate] = self._slope(rows[:, state])
        return rows

    def _remove_flips(self, present: Array) -> None:
        """Give each point's quaternions the signs that lead the short way from the one before."""
        for indices in self._problem.quaternions:
            sources = [self._sources.get(index, ("", None)) for index in indices]
            places = [joint for array, joint in sources if array == "positions"]
            joints = [joint for joint in places if joint is not None]
            if len(joints) == 4:
                parts = np.vstack([present[list(indices)], self._tables["positions"][:, joints]])
                for table in self._tables.values():
                    table[:, joints] *= signs_along(parts)[1:]

    def _find(self, names: list[str], width: int) -> dict[int, tuple[str, int | None]]:
        """Return each state's array, and its joint's place in that unless the message omits it."""
        states = self._problem.states
        fields = self._signal.fields
        if len(set(names)) < len(names):
            raise self._error(f"joint_names has a name twice: {', '.join(names)}")
        wanted = {i: tuple(parse_path(field)[0]) for i, field in enumerate(fields) if field}
        if not wanted:
            wanted = {i: ("positions", name) for i, name in enumerate(states) if name in names}
            if not names or len(wanted) < len(names):
                raise self._unknown_joints(names, list(states))
        ours = list(dict.fromkeys(key for _, key in wanted.values() if isinstance(key, str)))
        # Other joints are no concern of ours, unless one may be a missing joint misspelt.
        if not set(ours) <= set(names) and not (names and set(names) <= set(ours)):
            raise self._unknown_joints(names, ours)
        sources: dict[int, tuple[str, int | None]] = {}
        for state, (array, key) in wanted.items():
            if isinstance(key, int) and key >= width:
                raise self._error(f"{fields[state]}: the message has only {width} joints")
            if isinstance(key, int):
                sources[state] = (str(array), key)
            else:
                sources[state] = (str(array), names.index(key) if key in names else None)
        return sources

    def _unknown_joints(self, names: list[str], ours: list[str]) -> Exception:
        unknown = ", ".join([name for name in names if name not in ours][:10])
        cause = f"unknown joints: {unknown}" if names else "joint_names is empty"
        return self._error(f"{cause}. The problem's are {', '.join(ours)}.")

    def _table(self, points: Any, array: str, width: int) -> Array:
        """Return one of the points' arrays, shape (points, joints). NaN where a point has none."""
        entries = [getattr(point, array) for point in points]
        lengths = np.array([len(entry) for entry in entries])
        is_wrong = (lengths != 0) & (lengths != width)
        if is_wrong.any():
            index = is_wrong.argmax()
            raise self._error(f"point {index} has {lengths[index]} {array} for {width} joints")
        table = np.zeros((len(points), width))
        if lengths.any():
            table[lengths > 0] = table_of(entries, width)
        self._require_finite(table, f"points[{{}}].{array}")
        table[lengths == 0] = np.nan
        return table

    def _find_rates(self) -> dict[int, int]:
        """Map each state that is the rate of a joint's position to the state of that position."""
        places = {joint: i for i, (array, joint) in self._sources.items() if array == "positions"}
        rates = {
            state: places[joint]
            for state, (array, joint) in self._sources.items()
            if array == "velocities" and joint is not None and joint in places
        }
        if self._signal.is_derived:
            for rate, state in self._problem.derived(rates_of).items():
                if rate not in self._sources and state in self._sources:
                    rates[rate] = state
        return rates

    def _positions(self, state: int, joint: int, present: Array, times: Array, at: Array) -> Array:
        knots = np.column_stack([self._tables[array][:, joint] for array in ARRAYS[:3]])
        knots[:, 0] = self._continuous(state, knots[:, 0], present)
        if times[0] > 0:
            speeds = [present[rate] for rate, of in self._rates.items() if of == state]
            # What is not measured counts as zero, so this segment has the first point's degree.
            start = [present[state], speeds[0] if speeds else 0.0, 0.0]
            knots = np.vstack([start, knots])
            times = np.append(0.0, times)
        return spline(times, knots, at) if len(times) > 1 else np.full(len(at), knots[0, 0])

    def _continuous(self, state: int, positions: Array, present: Array) -> Array:
        """Return an angle's positions so that each is reached the short way, if limits allow."""
        angles = self._problem.wrapping
        if angles is None or state not in self._problem.angles:
            return positions
        rows = np.tile(present, (len(positions), 1))
        rows[:, state] = positions
        rows = angles.target(rows, present)
        limits = self._problem.limits
        is_limited = np.isfinite([limits.state_min[state], limits.state_max[state]]).any()
        return (rows if is_limited else unwrapped(rows, (state,)))[:, state]


def spline(times: Array, knots: Array, at: Array) -> Array:
    """Interpolate rows of position, velocity and acceleration, shape (points, 3).

    A segment is linear unless both its ends have a velocity, and cubic unless both also have an
    acceleration. Then it is quintic.
    """
    positions, velocities, accelerations = knots.T
    spans = np.diff(times)
    rise = np.diff(positions)
    # Slopes and curvatures are per segment, whose own time s runs from 0 to 1.
    slopes = np.array([velocities[:-1], velocities[1:]]) * spans
    is_linear = np.isnan(slopes).any(axis=0)
    first, last = np.where(is_linear, rise, slopes)
    square = 3 * rise - 2 * first - last
    cube = first + last - 2 * rise
    # What the cubic lacks of half the curvature at each end. s² (1 - s)² changes nothing else.
    lack = np.array([accelerations[:-1], accelerations[1:]]) * spans**2 / 2
    lack -= [square, square + 3 * cube]
    lack[:, is_linear | np.isnan(lack).any(axis=0)] = 0.0
    i = np.clip(np.searchsorted(times, at, side="right") - 1, 0, len(spans) - 1)
    s = np.clip((at - times[i]) / spans[i], 0.0, 1.0)
    cubic = positions[i] + s * (first[i] + s * (square[i] + s * cube[i]))
    return cubic + (s * (1 - s)) ** 2 * ((1 - s) * lack[0, i] + s * lack[1, i])

"""The values of the section `simulation`."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.scene.shapes import Obstacle


@dataclass(frozen=True, eq=False)
class MujocoSettings:
    """MuJoCo as the plant. Each mapping is from a name of the problem to one in MuJoCo's file.

    Attributes:
        paths: Absolute places at which to look for the file, in order.
        positions: States to joints. With `velocities`, it has every state or none.
        actuators: Every input to an actuator, or none.
        forces: Disturbances to joints.
        masses: Unknowns to bodies.
    """

    paths: tuple[Path, ...]
    positions: dict[str, str]
    velocities: dict[str, str]
    actuators: dict[str, str]
    forces: dict[str, str]
    masses: dict[str, str]


@dataclass(frozen=True, eq=False)
class LidarSettings:
    """A simulated lidar.

    Attributes:
        rays: How many, spread evenly round a full turn.
        range: Beyond this many metres it sees nothing.
        noise: The largest error of a range, in metres.
        obstacles: Still ones, which the controller knows only through the lidar.
    """

    rays: int
    range: float
    noise: float
    obstacles: tuple[Obstacle, ...]


@dataclass(frozen=True, eq=False)
class ScheduledObstacle:
    """An obstacle that is there for one entry of the schedule, and may move during it.

    Attributes:
        obstacle: As it is at the entry's start.
        given: Its keys, as `set_obstacles` takes them.
        waypoints: Its centre at even times from the entry's start to its end, shape (k, d), or
            `None` if it stays where it is.
        top_speed: Along those, in m/s.
    """

    obstacle: Obstacle
    given: dict[str, Any]
    waypoints: Array | None = None
    top_speed: float = 0.0

    def shifts(self, shares: Array) -> Array | None:
        """Return how far it has moved at some shares of the entry, shape (k,) to (k, d)."""
        if self.waypoints is None:
            return None
        times = np.linspace(0, 1, len(self.waypoints))
        moves = self.waypoints - self.waypoints[0]
        return np.column_stack([np.interp(shares, times, axis) for axis in moves.T])

    def as_given(self, share: float) -> dict[str, Any]:
        """Return its keys for `set_obstacles`, at a share of the entry."""
        shifts = self.shifts(np.array([share]))
        if self.waypoints is None or shifts is None:
            return self.given
        kind = "sphere" if "sphere" in self.given else "box"
        centre = self.waypoints[0] + shifts[0]
        return {**self.given, kind: {**self.given[kind], "center": centre.tolist()}}


@dataclass(frozen=True, eq=False)
class ScheduleEntry:
    """What a simulated plant is asked to do for some samples. At most one of the arrays is set.

    Attributes:
        target: A state, shape (n,).
        waypoints: States spread evenly from the entry's start to its end, shape (k, n).
        desired: A command for the safety filter, shape (m,).
        obstacles: Those that are there during the entry, besides the file's.
        limits: The narrower limits during the entry, as `set_limits` takes them.
    """

    samples: int
    target: Array | None = None
    waypoints: Array | None = None
    desired: Array | None = None
    obstacles: tuple[ScheduledObstacle, ...] = ()
    limits: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class SimulationSettings:
    """The simulated plant. Its noise is uniform on the box, or on the hull of the vertices.

    `unknowns` are its true ones, in the model's order.
    """

    initial_state: Array | None
    noise_box: tuple[Array, Array] | None
    noise_vertices: Array | None
    unknowns: Array
    mujoco: MujocoSettings | None
    schedule: tuple[ScheduleEntry, ...]
    lidar: LidarSettings | None = None

    @property
    def cycle(self) -> int:
        """The samples after which the schedule repeats, or zero without one."""
        return sum(entry.samples for entry in self.schedule)

"""The values of the section `simulation`."""

from dataclasses import dataclass
from pathlib import Path

from safe_rlmpc_ros.arrays import Array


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
class ScheduleEntry:
    """What a simulated plant is asked to do for some samples. Exactly one of the arrays is set.

    Attributes:
        target: A state, shape (n,).
        waypoints: States spread evenly from the entry's start to its end, shape (k, n).
        desired: A command for the safety filter, shape (m,).
    """

    samples: int
    target: Array | None = None
    waypoints: Array | None = None
    desired: Array | None = None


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

    @property
    def cycle(self) -> int:
        """The samples after which the schedule repeats, or zero without one."""
        return sum(entry.samples for entry in self.schedule)

"""Which topics and fields carry a problem's signals."""

from __future__ import annotations

from dataclasses import dataclass

# A Path's yaw is that of its `poses`, or the direction of `travel`, or that direction and then the
# `goal`'s yaw. `auto` chooses between `poses` and `goal` for each path.
ORIENTATIONS = ("auto", "poses", "goal", "travel")


@dataclass(frozen=True)
class Signal:
    """Where some consecutive states or inputs live in the messages of one topic."""

    topic: str
    type: str
    fields: tuple[str, ...]


@dataclass(frozen=True)
class TrajectorySignal:
    """Where the states live in each point of a JointTrajectory or a Path.

    Attributes:
        fields: One for each state, or `None`. With none at all, joints are named after states.
        is_derived: Whether they come from `signals.state`, since the file gives none.
        speed: In metres a second, along a Path that has no times, if the file gives it.
        orientation: Where a Path's yaw comes from: one of `ORIENTATIONS`.
        quaternion: The indices of the states w, x, y and z that take a Path's orientation, if any.
    """

    topic: str
    type: str
    fields: tuple[str | None, ...]
    is_derived: bool
    speed: float | None
    orientation: str = "auto"
    quaternion: tuple[int, ...] = ()


@dataclass(frozen=True)
class ScanSignal:
    """A LaserScan or a PointCloud2 of still things to keep clear of. Lengths are in metres.

    Attributes:
        pose: The sensor's position and quaternion on the robot, if the file gives them.
        height: The least and the greatest z, in the state's frame, of a point that counts.
        margin: How far from a return the thing that it met may be.
        drift: How fast that margin grows with the scan's age, in m/s.
        resolution: The side of the smallest cells that a large cloud is thinned to.
        is_reliable: Whether lost parts of a message are sent again.
    """

    topic: str
    type: str
    pose: tuple[tuple[float, ...], tuple[float, ...]] | None
    height: tuple[float, float] | None
    margin: float
    drift: float
    resolution: float
    is_reliable: bool


@dataclass(frozen=True)
class ObstaclesSignal:
    """A MarkerArray of obstacles, each of which may move any way at `speed`, in m/s."""

    topic: str
    speed: float


@dataclass(frozen=True)
class Signals:
    """The topics that carry the state, the command, and any task, measured cost or scene.

    Attributes:
        attitude: The indices of the states w, x, y and z of the robot's own orientation, if it is
            a quaternion: the one that is read from an orientation, or else the only one.
    """

    state: tuple[Signal, ...]
    command: tuple[Signal, ...]
    desired: tuple[Signal, ...] = ()
    trajectory: TrajectorySignal | None = None
    cost: tuple[Signal, ...] = ()
    scan: ScanSignal | None = None
    obstacles: ObstaclesSignal | None = None
    attitude: tuple[int, ...] = ()


@dataclass(frozen=True)
class WholeArray(Signal):
    """A Float64MultiArray without `fields`: a message of any other length is refused."""

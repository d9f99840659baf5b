"""What surrounds the plant at one sample. The planner and the verifier read it as data."""

from __future__ import annotations

from dataclasses import dataclass

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.scene.body import Body
from safe_rlmpc_ros.scene.points import Points
from safe_rlmpc_ros.scene.shapes import Obstacle

# The name that the points go by, among the obstacles' names.
POINTS = "the scanned points"


@dataclass(frozen=True, eq=False)
class Scene:
    """All that may change while the plant runs. Nothing that is learned depends on it.

    Attributes:
        lower: The least (s, a) that is allowed now, shape (n + m,). It is never below the file's.
        upper: The greatest.
        narrowed: The indices into (s, a) at which those are narrower than the file's.
        body: The shape that must keep clear, unless the family knows its robot's shape itself.
    """

    lower: Array
    upper: Array
    narrowed: tuple[int, ...] = ()
    body: Body | None = None
    obstacles: tuple[Obstacle, ...] = ()
    points: Points | None = None

    @property
    def has_obstacles(self) -> bool:
        """Whether there is anything to keep clear of."""
        return bool(self.obstacles) or self.points is not None

    @property
    def is_empty(self) -> bool:
        """Whether the file's own limits are all there is to keep."""
        return not (self.narrowed or self.has_obstacles)

    @property
    def names(self) -> list[str]:
        """Those of the obstacles, and then that of the points if there are any."""
        names = [obstacle.name for obstacle in self.obstacles]
        return names if self.points is None else [*names, POINTS]

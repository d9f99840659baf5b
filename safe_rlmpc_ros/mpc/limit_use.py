"""How near a plan comes to each limit, and how much of that distance its tube takes."""

from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array

# In scales. A tube that comes this near to a limit is held back by it.
TOUCHING = 0.02


@dataclass(frozen=True)
class LimitUse:
    """One side of one limit. All numbers are in the limit's own unit.

    Attributes:
        name: The limited signal, or else the limit's own name or expression.
        is_upper: Which side this is.
        scale: A typical size, which is half the range where there is one.
        room: From the steady state that the plan ends in to the bound.
        tube: How much of `room` the tube takes there.
        room_now: From the plan's first stage to the bound.
        least_margin: The least that the tube leaves free at any stage of the plan.
    """

    name: str
    is_upper: bool
    bound: float
    scale: float
    room: float
    tube: float
    room_now: float
    least_margin: float

    @property
    def binds_at_rest(self) -> bool:
        """Whether the plan could end no nearer to the bound."""
        return self.room - self.tube <= TOUCHING * self.scale

    @property
    def binds_now(self) -> bool:
        """Whether the plan starts within a tube's width of the bound."""
        return self.room_now - self.tube <= TOUCHING * self.scale

    @property
    def binds(self) -> bool:
        """Whether the tube touches the bound anywhere."""
        return self.least_margin <= TOUCHING * self.scale


def limit_uses(
    names: tuple[str, ...], bounds: Array, scales: Array, end: Array, extent: Array
) -> list[LimitUse]:
    """Return the use of each side that is finite.

    Args:
        names: One for each limit.
        bounds: The upper and then the lower sides, shape (2, limits).
        scales: A typical size for each limit.
        end: The limited values in the steady state that the plan ends in, shape (limits,).
        extent: The tube's greatest and least values, shape (2, stages, limits). The last stage
            stands for all later time.
    """
    outwards = np.array([[1.0], [-1.0]])
    rooms = outwards * (bounds - end)
    tubes = outwards * (extent[:, -1] - end)
    margins = outwards[:, None] * (bounds[:, None] - extent)
    return [
        LimitUse(
            name=names[row],
            is_upper=side == 0,
            bound=float(bounds[side, row]),
            scale=float(scales[row]),
            room=float(rooms[side, row]),
            tube=float(tubes[side, row]),
            room_now=float(margins[side, 0, row]),
            least_margin=float(margins[side, :, row].min()),
        )
        for row, side in np.argwhere(np.isfinite(bounds.T)).tolist()
    ]

"""Rows that hold for one solve only, such as the planes at some obstacles."""

from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array


@dataclass(frozen=True, eq=False)
class Cuts:
    """lower <= rows (y, r) <= upper, for a plan's corrections y and its steady state r.

    They only guide the plan. Whoever gives them verifies what they stand for.

    Attributes:
        rows: Shape (cuts, horizon · nu + nx + nu).
        lower: Shape (cuts,). A side may be infinite.
        upper: Likewise.
    """

    rows: Array
    lower: Array
    upper: Array


def joined(first: Cuts | None, second: Cuts | None) -> Cuts | None:
    """Return the rows of both. `None` stands for no rows."""
    if first is None or second is None:
        return first or second
    return Cuts(
        rows=np.vstack([first.rows, second.rows]),
        lower=np.append(first.lower, second.lower),
        upper=np.append(first.upper, second.upper),
    )

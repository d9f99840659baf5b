"""Rows that hold for one solve only, such as the planes at some obstacles."""

from __future__ import annotations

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

    def __add__(self, other: Cuts | None) -> Cuts:
        if other is None:
            return self
        return Cuts(
            rows=np.vstack([self.rows, other.rows]),
            lower=np.append(self.lower, other.lower),
            upper=np.append(self.upper, other.upper),
        )

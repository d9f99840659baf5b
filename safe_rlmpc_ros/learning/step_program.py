"""The convex program behind one learning step, stated in Clarabel's conic form.

A modelling language takes several times as long to fill the numbers in as Clarabel takes to solve.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from safe_rlmpc_ros.arrays import Array

DAMPING = 1e-3
MAX_ITERATIONS = 50
# A local model needs few digits. But past this many entries the optimum is so flat that the solver
# needs its full accuracy.
LARGE = 20_000


@dataclass(frozen=True, eq=False)
class StepData:
    """The program's numbers, for a step d = (r, rest) in local coordinates.

        minimise    gradient'd + |jacobian d|² / 2 + DAMPING |d|² / 2
        subject to  |rest| <= radius < 1            Θ_L: H stays positive definite
                    rows d <= spare                 Θ_F: the tube has room; the gain margin holds
                    |root r|² + slope'd <= 0        the long-run cost does not rise
                    |r| <= 1

    Θ_D needs no row, because in those coordinates m follows the evidence.
    """

    gradient: Array
    jacobian: Array
    radius: float
    rows: Array
    spare: Array
    root: Array
    slope: Array


class StepProgram:
    """Solves such programs, and keeps the matrices' layout for each shape that it meets."""

    def __init__(self) -> None:
        self._layout = lru_cache(maxsize=16)(_layout)
        self._settings = clarabel.DefaultSettings()
        self._settings.verbose = False
        self._settings.max_iter = MAX_ITERATIONS

    def solve(self, data: StepData) -> Array | None:
        """Return the step, or `None`. The caller checks it against the exact constraints."""
        count, size = data.jacobian.shape
        references = len(data.root)
        P, A, b, cones, slots = self._layout(size, references, count, len(data.rows))
        # A is stored column by column, and only the columns of r hold the root.
        on_r, on_rest = np.hsplit(np.vstack([data.jacobian, data.rows, data.slope]), [references])
        A.data[slots] = np.append(np.vstack([on_r, -2 * data.root]).T, on_rest.T)
        b[count : count + 1 + len(data.spare)] = [data.radius, *data.spare]
        q = np.append(data.gradient, np.zeros(count + 3))
        is_large = data.jacobian.size + data.rows.size > LARGE
        tolerance = 1e-8 if is_large else 1e-6
        self._settings.tol_gap_abs = tolerance
        self._settings.tol_gap_rel = tolerance
        result = clarabel.DefaultSolver(P, q, A, b, cones, self._settings).solve()
        step = np.array(result.x[:size])
        is_usable = str(result.status) in ("Solved", "AlmostSolved", "MaxIterations")
        return step if is_usable and np.isfinite(step).all() else None


def _layout(size: int, references: int, count: int, limits: int) -> tuple:
    """Return P, A, b and the cones of min x'Px/2 + q'x with b - Ax in the cones, and A's slots.

    x is d, then t = jacobian d, then bounds on |rest|, |root r|² and |r|. A slot is an entry of A
    that `solve` fills in. Until then it holds NaN.

    Args:
        size: The length of d.
        references: The length of r.
        count: How many rows the Jacobian has.
        limits: How many linear inequalities there are.
    """
    x = sparse.identity(size + count + 3, format="csr")
    r = x[:references]
    rest = x[references:size]
    t = x[size:-3]
    rest_norm = x[-3]
    square = x[-2]
    r_norm = x[-1]

    def slots(rows: int, columns: int = size) -> sparse.csr_matrix:
        return sparse.csr_matrix(np.full((rows, columns), np.nan)) @ x[:columns]

    # A block is some rows of A, and the value of b in them.
    inequalities = [
        (rest_norm, 0),  # |rest| <= radius
        (slots(limits), 0),  # rows d <= spare
        (slots(1) + square, 1e-9),  # slope'd + |root r|² <= 0
    ]
    if references == 1:  # a norm in one dimension needs no cone
        inequalities += [(r - r_norm, 0), (-r - r_norm, 0)]
    inequalities.append((r_norm, 1))
    # Each group is a cone with its blocks.
    groups: list[tuple[Any, list]] = [
        (clarabel.ZeroConeT, [(slots(count) - t, 0)]),
        (clarabel.NonnegativeConeT, inequalities),
        (clarabel.SecondOrderConeT, [(-rest_norm, 0), (-rest, 0)]),
        # |root r|² <= square, written as |(1 - square, 2 root r)| <= 1 + square.
        (
            clarabel.SecondOrderConeT,
            [(-square, 1), (square, 1), (slots(references, references), 0)],
        ),
    ]
    if references != 1:
        groups.append((clarabel.SecondOrderConeT, [(-r_norm, 0), (-r, 0)]))
    blocks = [block for _, group in groups for block in group]
    A = sparse.vstack([rows for rows, _ in blocks]).tocsc()
    b = np.concatenate([np.full(rows.shape[0], float(value)) for rows, value in blocks])
    cones = [kind(sum(rows.shape[0] for rows, _ in group)) for kind, group in groups]
    P = sparse.diags(np.repeat([DAMPING, 1.0, 0.0], [size, count, 3]), format="csc")
    return P, A, b, cones, np.isnan(A.data)

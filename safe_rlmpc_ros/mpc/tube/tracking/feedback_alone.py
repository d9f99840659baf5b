"""The plan with no corrections, checked in one product. Most samples need no other."""

import math

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.tube.design.condensed import CondensedRows
from safe_rlmpc_ros.mpc.tube.design.tail import Tail


class FeedbackAlone:
    """Checks that plan. The rows, the input and the value's slope are affine in (x, r).

    Args:
        rows: The limits along a plan.
        excess: The gain and the offset of the excess over their sides.
        tail: For the rows after those.
        origin: The steady state from which `excess` measures r.
    """

    def __init__(
        self, rows: CondensedRows, excess: tuple[Array, Array], tail: Tail, origin: Array
    ) -> None:
        system = rows.system
        feedback = rows.feedback
        self._origin = origin
        nx = system.nx
        nz = len(origin)
        self._sides = len(excess[1])
        left, slopes, ceilings = tail.first_bound()
        on_reference = np.vstack([system.limit_rows, -system.limit_rows])
        parts = (
            excess,
            (np.hstack([-feedback.K, np.eye(nz)[nx:]]), origin[nx:]),
            (np.pad(feedback.P, [(0, 0), (0, nz)]), np.zeros(nx)),
            (np.pad(left, [(0, 0), (0, nz)]), np.zeros(nx)),
            (
                np.pad(on_reference, [(0, 0), (nx, 0)]),
                (ceilings - rows.tightening.room(origin)).ravel(),
            ),
        )
        gains, offsets = zip(*parts, strict=True)
        self._gain = np.asfortranarray(np.vstack(gains))
        self._offset = np.concatenate(offsets)
        self._nu = system.nu
        self._slopes = slopes.ravel().tolist()

    def __call__(self, state: Array, reference: Array) -> tuple[Array, float] | None:
        """Return the input and the value if the feedback plainly keeps every limit for ever."""
        nx = len(state)
        sides = self._sides
        end = self._sides + self._nu
        error = state - reference[:nx]
        outputs = self._gain.dot(np.concatenate([error, reference - self._origin]))
        outputs += self._offset
        if not outputs.item(outputs[:sides].argmax()) <= 0.0:
            return None
        # The bound of `Tail.first_bound`, in plain floats, which are quicker for so few.
        tail = outputs[end + nx :].tolist()
        size = math.hypot(*tail[:nx])
        for slope, lacking in zip(self._slopes, tail[nx:], strict=True):
            if not size * slope + lacking < 0:
                return None
        return outputs[sides:end], float(error.dot(outputs[end : end + nx]))

"""When the plant has come to rest at its goal, as far as the noise lets it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.tube.design.condensed import CondensedRows
from safe_rlmpc_ros.sets.noise import EXTRAPOLATION


@dataclass(eq=False, slots=True)
class Rest:
    """How far a move has died down.

    Attributes:
        place: The goal that the plant is settling at.
        revision: Of the target that led there.
        transient: The part of x - x_r that is the move's own, and not the noise's. `None` once
            it is within `EXTRAPOLATION`.
        samples: How long it has been `None`.
    """

    place: Array
    revision: int
    transient: Array | None
    samples: int = 0

    @classmethod
    def begun(cls, state: Array, goal: Array, revision: int) -> Rest:
        """Return the start of a move from `state`, all of which is transient."""
        return cls(goal, revision, state - goal[: len(state)])

    def next(self, revision: int, tube: CondensedRows, y: Array | None) -> Rest:
        """Return the progress after one sample of the plan with the corrections y."""
        if self.transient is None:
            return Rest(self.place, revision, None, self.samples + 1)
        feedback = tube.feedback
        system = tube.system
        transient = feedback.A_K.dot(self.transient)
        if y is not None:
            transient += system.tangent.B.dot(tube.R.dot(y[: system.nu]))
        has_died = np.abs(feedback.lift.dot(transient) / system.scale).max() <= EXTRAPOLATION
        return Rest(self.place, revision, None if has_died else transient)

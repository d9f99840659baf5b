"""Whether to head for the target or for θ's own reference, which differ under a steady load."""

from contextlib import suppress

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.mpc.policy import Situation
from safe_rlmpc_ros.mpc.tube.tracking.governor import Aim
from safe_rlmpc_ros.mpc.tube.tracking.tubes import Tubes
from safe_rlmpc_ros.sets.evidence import Evidence


class Aiming:
    """Turns a situation into an `Aim`: the same one for as long as nothing in it changes.

    With no load, θ's reference stands for the target that it serves, as in the paper. But the
    learner leans that reference against the mean of all residuals, which lags behind a load that
    changes. So under a load the target itself is the aim. The exception is a reference that is
    elsewhere on purpose: `mpc.state_reference`, or one that learning has yet to bring near.

    Args:
        tubes: Those of one θ.
        evidence: The residuals that θ was made for.
    """

    def __init__(self, tubes: Tubes, evidence: Evidence) -> None:
        self._tubes = tubes
        mpc = tubes.learned.tracker.mpc
        self._reference = mpc.parameters.reference
        self._no_load = np.zeros(mpc.problem.system.nx)
        self._may_lean = bool(evidence.bias.any())
        is_first = np.array_equal(self._reference, tubes.first.tracker.mpc.parameters.reference)
        self._is_given = is_first and mpc.problem.mpc.state_reference is not None
        # The last aim is kept, with the parts of the situation that it was made from.
        self._aim = Aim(None, self._reference, self._no_load)
        self._target: Array | None = None
        self._served: Array | None = None
        self._bias: Array | None = None
        # So is the last answer of `_is_near`, with its target.
        self._compared: Array | None = None
        self._was_near = False

    def aim(self, situation: Situation) -> Aim:
        """Return where the plant is to settle in this sample."""
        is_same_target = situation.target is self._target and situation.served is self._served
        if not (is_same_target and situation.bias is self._bias):
            self._target = situation.target
            self._served = situation.served
            self._bias = situation.bias
            self._aim = self._chosen(situation)
        return self._aim

    def _chosen(self, situation: Situation) -> Aim:
        served = situation.served
        load = situation.bias
        if situation.target is not None:
            return Aim(situation.target, self._reference, load)
        if served is None:
            return Aim(None, self._reference, self._no_load)
        if (self._may_lean or load.any()) and not self._is_given and self._is_near(served):
            return Aim(served, self._reference, load)
        return Aim(None, self._reference, load)

    def _is_near(self, target: Array) -> bool:
        """Say whether a load could be all that keeps θ's reference from the best for `target`."""
        if target is not self._compared:
            self._compared = target
            self._was_near = False
            references = self._tubes.learned.tracker.references
            with suppress(ParameterError):
                move = references.best(self._reference, target, self._no_load) - self._reference
                self._was_near = self._tubes.moving.tracker.load.could_explain(move)
        return self._was_near

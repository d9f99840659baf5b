"""What the controller works out about every sample, in as few numpy calls as it can."""

from __future__ import annotations

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.system import System

# A limit counts as broken when exceeded by more than rounding, as a share of its scale.
VIOLATION = -1e-9


class Gauge:
    """One product with (x, u) gives the next state without noise, and the room to every limit."""

    def __init__(self, system: System) -> None:
        model, limits, self._n = system.model, system.limits, system.measured
        dynamics = np.hstack([model.A, model.B])[: self._n]
        self._rows = np.vstack([dynamics, -system.limit_rows, system.limit_rows])
        self._offsets = np.concatenate([model.offset[: self._n], limits.upper, -limits.lower])
        self._system, self._scale = system, np.tile(system.limit_scale, 2)
        self._target: tuple[Array | None, Array] = (None, np.zeros(0))

    def read(self, state: Array, action: Array, target: Array) -> tuple[Array, float, float]:
        """Return the plant's predicted state, the least margin, and the stage cost for `target`.

        A margin is a share of its limit's scale, and negative if that limit is broken.
        """
        if target is not self._target[0]:
            self._target = (target, self._system.target(target))
        pair = np.concatenate((state, action))
        outputs = self._rows.dot(pair)
        outputs += self._offsets
        pair -= self._target[1]
        margin = min((outputs[self._n :] / self._scale).tolist())
        return outputs[: self._n], margin, float(pair.dot(self._system.weight).dot(pair))

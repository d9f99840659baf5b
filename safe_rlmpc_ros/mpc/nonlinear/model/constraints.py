"""What plans must keep at one sample. The planner and the verifier read it as data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.scene.scene import Scene

# By how many scales a tube may pass a limit, which is only rounding.
TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class Constraints:
    """A scene's limits, in scales.

    Attributes:
        bounds: The upper and the lower limits on (z, g), shape (2, nz + ng).
        input_bounds: Those on u alone, shape (2, m).
    """

    bounds: Array
    input_bounds: Array

    @classmethod
    def of(cls, dynamics: Dynamics, scene: Scene) -> Constraints:
        """Return the constraints of a scene."""
        bounds = dynamics.bounds_within(scene.lower, scene.upper)
        return cls(bounds, bounds[:, dynamics.nx : dynamics.nz].copy())

    @classmethod
    def outer(cls, dynamics: Dynamics) -> Constraints:
        """Return the problem file's limits alone."""
        return cls.of(dynamics, Scene(*dynamics.problem.limits.box))

    def are_kept_by(self, extent: Array) -> bool:
        """Say whether a tube's boxes, shape (2, stages, nz + ng), are within the limits."""
        most, least = extent
        upper, lower = self.bounds
        return bool(np.maximum(most - upper, lower - least).max() <= TOLERANCE)

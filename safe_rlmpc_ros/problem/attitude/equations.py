"""What a model's equations must be like to have quaternions, and where they are tried."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.attitude.quaternions import (
    Quaternions,
    has_one_sign,
    negated,
    normalised,
)
from safe_rlmpc_ros.problem.equations.integration import Region
from safe_rlmpc_ros.problem.equations.model import EquationModel, Equations
from safe_rlmpc_ros.problem.equations.symbolic import Batched

# Right sides that differ by less than this share are the same.
MISMATCH = 1e-6


@dataclass(frozen=True, eq=False)
class AttitudeRegion(Region):
    """A region whose points have quaternions of unit length."""

    quaternions: Quaternions = ()

    @cached_property
    def points(self) -> Array:
        """Those of any region, normalised. The first has the target's attitude."""
        points = super().points.copy()
        for indices in self.quaternions:
            points[0, indices] = self.target[list(indices)]
        return normalised(points, self.quaternions)


def why_not_attitudes(
    equations: Equations, region: AttitudeRegion, states: tuple[str, ...]
) -> str | None:
    """Return why the equations do not treat the region's quaternions as attitudes, if so."""
    right_side = Batched(equations.right_side)
    state, action = np.split(region.points, [region.states], axis=1)
    held = (action, equations.half_widths, equations.values)
    (right,) = right_side(state, *held)
    tolerance = MISMATCH * (1 + np.abs(right))
    for indices in region.quaternions:
        names = ", ".join(states[index] for index in indices)
        growth = (right[:, indices] * state[:, indices]).sum(axis=1)
        allowed = tolerance[:, indices].sum(axis=1)
        if equations.duration is not None and (np.abs(growth) > allowed).any():
            return f"the equations of {names} change its length. Check their signs."
        if has_one_sign(region.lower, region.upper, indices):
            continue
        (mirrored,) = right_side(negated(state, indices), *held)
        differs = (np.abs(negated(mirrored, indices) - right) > tolerance).any(axis=0)
        if differs.any():
            return (
                f"the equation of {states[differs.argmax()]} tells {names} from its negative, "
                f"which is the same attitude. Correct it, or settle the sign with a minimum of 0 "
                f"or more for {states[indices[0]]}."
            )
    return None


def with_quaternions(model: EquationModel, quaternions: Quaternions) -> EquationModel:
    """Return the model in which those states keep unit length."""
    identity = repr((model.equations.identity, quaternions))
    equations = replace(model.equations, quaternions=quaternions, identity=identity)
    return replace(model, equations=equations)

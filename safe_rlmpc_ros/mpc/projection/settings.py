"""The scalar MPC's own keys in a problem file, and the plants that it suits."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.parsing.section import Section
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.problem.settings import OwnSettings


@dataclass(frozen=True, eq=False)
class ProjectionSettings(OwnSettings):
    """The first θ, and what bounds it.

    Attributes:
        gain: The first K.
        offset: The first a_s.
        derating: The input's maximum falls by this times K.
        region: The least and the greatest state that the region of attraction must hold.
    """

    gain: float
    offset: float
    derating: float
    region: Array

    @classmethod
    def read(cls, section: Section) -> ProjectionSettings:
        """Return the values in the section `mpc`."""
        return cls(
            gain=section.number("gain"),
            offset=section.number("offset", 0),
            derating=section.number("derating", 0, (0, math.inf)),
            region=section.vector("region", 2),
        )

    @property
    def fingerprinted(self) -> Array:
        """The derating, which is part of the problem's fingerprint since it is a limit."""
        return np.array([self.derating])

    def why_unsuited(self, problem: Problem) -> str | None:
        """Return why the plant is not the paper's scalar one, if it is not."""
        model = problem.linear_model
        limits = problem.limits
        bounds = [limits.state_max[0], limits.input_min[0], limits.input_max[0]]
        is_scalar = model.B.shape == (1, 1) and not problem.memory
        if not (is_scalar and len(limits.names) == 2 and np.isfinite(bounds).all()):
            return (
                "projection needs one state with a maximum, one input with both limits, no mixed "
                "limit, no rate limit and no delay. Use kind: tube."
            )
        if model.A[0, 0] <= 0 or model.B[0, 0] <= 0:
            return "projection needs a positive A and B. Use kind: tube."
        return None

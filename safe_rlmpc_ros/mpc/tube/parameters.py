"""θ of the tube MPC."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from safe_rlmpc_ros.arrays import Array, frozen
from safe_rlmpc_ros.mpc.parameters import TunedParameters


@dataclass(frozen=True, eq=False)
class TubeParameters(TunedParameters):
    """With input delay, nx counts the pending inputs too.

    Attributes:
        Lambda: Λ of the initial cost s'Λs + λ's + l, shape (nx, nx). That cost shapes the value and
            not the policy.
        lambda_: Its λ, shape (nx,).
        l: Its constant.
        H: The stage weight on (x - x_r, u - u_r), shape (nx + nu, nx + nu).
        x_r: The steady state that the MPC steers to, shape (nx,).
        u_r: The input that holds it, shape (nu,).
    """

    value_only = frozenset({"Lambda", "lambda", "l"})

    Lambda: Array
    lambda_: Array
    l: float  # noqa: E741
    H: Array
    x_r: Array
    u_r: Array

    @cached_property
    def reference(self) -> Array:
        """(x_r, u_r) in one array."""
        return frozen(np.concatenate([self.x_r, self.u_r]))

    def with_reference(self, reference: Array) -> TubeParameters:
        """Return θ with another (x_r, u_r)."""
        return replace(self, x_r=reference[: len(self.x_r)], u_r=reference[len(self.x_r) :])

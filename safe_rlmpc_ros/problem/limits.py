"""The limits on the plant's states and inputs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array


@dataclass(frozen=True, eq=False)
class ExpressionLimits:
    """g(s, a) <= 0, one named row a limit.

    Attributes:
        names: Each row's name.
        function: Takes s and a, or rows of them, and returns a list whose one entry is g.
        identity: Text that differs whenever g does.
    """

    names: tuple[str, ...]
    function: Callable[[Array, Array], list[Array]]
    identity: str

    def margins(self, state: Array, action: Array) -> Array:
        """Return -g. A limit that cannot be evaluated counts as broken."""
        return np.nan_to_num(-self.function(state, action)[0], nan=-1.0, posinf=1e15, neginf=-1e15)


@dataclass(frozen=True, eq=False)
class Limits:
    """lower <= C s + D a <= upper, one named row a limit. One side of a row may be infinite.

    Attributes:
        names: Each row's name.
        C: The rows' coefficients of the state, shape (rows, n).
        D: Their coefficients of the input, shape (rows, m).
        lower: Each row's lower side, shape (rows,).
        upper: Each row's upper side, shape (rows,).
        state_min: Each state's own minimum, or -inf, shape (n,). The rows include it.
        state_max: Each state's own maximum, or inf.
        input_min: Each input's own minimum, or -inf, shape (m,). The rows include it.
        input_max: Each input's own maximum, or inf.
        input_step: Each input's largest change from one sample to the next, shape (m,).
        expressions: Further limits, on the plant's own state and the input that acts on it.
    """

    names: tuple[str, ...]
    C: Array
    D: Array
    lower: Array
    upper: Array
    state_min: Array
    state_max: Array
    input_min: Array
    input_max: Array
    input_step: Array
    expressions: ExpressionLimits | None = None

    @property
    def box(self) -> tuple[Array, Array]:
        """The least and the greatest (s, a), each of shape (n + m,)."""
        return np.append(self.state_min, self.input_min), np.append(self.state_max, self.input_max)

    def margins(self, state: Array, action: Array) -> Array:
        """Return each row's distance to its nearer side, in its own unit: negative if broken."""
        values = np.dot(state, self.C.T) + np.dot(action, self.D.T)
        return np.minimum(self.upper - values, values - self.lower)

    def clip(self, action: Array) -> Array:
        """Return the nearest input within the input limits."""
        return np.minimum(np.maximum(action, self.input_min), self.input_max)

"""What a gradient estimator receives and returns. Users can plug in their own."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from safe_rlmpc_ros.arrays import Array


@dataclass(frozen=True, eq=False)
class Batch:
    """Recent transitions, oldest first, and the target that the cost now has.

    Attributes:
        states: The state that each transition starts from, shape (samples, nx).
        actions: The input that was sent, shape (samples, nu).
        next_states: The state that followed, shape (samples, nx).
        target: The state target, shape (n,), for `problem.cost.stage`.
        costs: With `cost.measured`, each transition's cost, shape (samples,). NaN where none came.
        measurements: With `sensors`, what they gave at each next state, shape (samples, sensors).
        sequence: The number of each transition's tick, shape (samples,), so that a gap shows.
    """

    states: Array
    actions: Array
    next_states: Array
    target: Array
    costs: Array | None = None
    measurements: Array | None = None
    sequence: Array | None = None


@dataclass(frozen=True, eq=False)
class Estimate:
    """Advice on where to step, in the coordinates that the estimator was given.

    Attributes:
        gradient: The gradient of the loss to lower, shape (size,). Its unit does not matter.
        jacobian: J of shape (rows, size), if J'J is the loss's curvature. The step is then a
            Gauss-Newton one.
        initial_cost: What to add to (Λ, λ, l).
        td_error: The batch's mean absolute temporal-difference error, for the record.
    """

    gradient: Array
    jacobian: Array | None = None
    initial_cost: tuple[Array, Array, float] | None = None
    td_error: float | None = None

    def checked_gradient(self, size: int) -> Array:
        """Return the gradient, or raise `ValueError` unless it and J have `size` coordinates."""
        gradient = np.asarray(self.gradient, dtype=float)
        jacobian = self.jacobian
        if gradient.shape != (size,) or (jacobian is not None and jacobian.shape[1:] != (size,)):
            raise ValueError(f"an estimate needs {size} entries a row, one for each coordinate")
        return gradient


class Estimator(Protocol):
    """A source of gradients. Whatever it advises, the step that follows stays safe."""

    def estimate(self, coordinates: Any, batch: Batch, /) -> Estimate | None:
        """Return advice for the MPC `coordinates.mpc`, or `None` if the batch gives none."""

"""What a gradient estimator receives and returns. Users can plug in their own."""

from dataclasses import dataclass
from typing import Any, Protocol

from safe_rlmpc_ros.arrays import Array


@dataclass(frozen=True, eq=False)
class Batch:
    """Recent transitions, oldest first, and the target that the cost now has.

    Attributes:
        states: With `next_states`, shape (samples, nx).
        actions: Shape (samples, nu).
        target: The state target, shape (n,), for `problem.cost.stage`.
    """

    states: Array
    actions: Array
    next_states: Array
    target: Array


@dataclass(frozen=True, eq=False)
class Estimate:
    """Advice on where to step, in the coordinates that the estimator was given.

    Attributes:
        gradient: Of the loss to lower, shape (size,). Its unit does not matter.
        jacobian: J of shape (rows, size), if J'J is the loss's curvature. The step is then a
            Gauss-Newton one.
        initial_cost: What to add to (Λ, λ, l).
        td_error: The batch's mean absolute temporal-difference error, for the record.
    """

    gradient: Array
    jacobian: Array | None = None
    initial_cost: tuple[Array, Array, float] | None = None
    td_error: float | None = None


class Estimator(Protocol):
    """A source of gradients. Whatever it advises, the step that follows stays safe."""

    def estimate(self, coordinates: Any, batch: Batch, /) -> Estimate | None:
        """Return advice for the MPC `coordinates.mpc`, or `None` if the batch gives none."""

"""How far the plant's response to its inputs may be off before a feedback is unstable.

The factor g acts on all inputs together, and on each alone. It is tried upwards and downwards.
"""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.mpc.tube.design.feedback import Feedback

# Stability need not be monotone in g, so this many factors are tried on the way to the margin.
GRID = 8
REFINEMENTS = 3


def scaled_plants(feedback: Feedback, factors: Array) -> Array:
    """Return [A B] with the inputs' effect scaled, shape (cases, count, nx, nx + nu).

    Args:
        feedback: Gives the plant.
        factors: Each at least one, shape (cases, count), with the cases of `gain_margins`.
    """
    system = feedback.system
    n = system.measured
    nu = system.nu
    inputs = np.vstack([np.ones(nu), np.eye(nu)])[: len(factors) // 2]
    gains = factors[:, :, None] ** np.vstack([inputs, -inputs])[:, None, :]
    plants = np.tile(system.tangent.matrix, (*factors.shape, 1, 1))
    # The queue of past commands is exact.
    plants[:, :, :n, system.acting] *= gains[:, :, None, :]
    return plants


def gain_margins(feedback: Feedback, max_factor: float) -> Array:
    """Return the greatest factor, up to `max_factor`, to which the loop stays stable in each case.

    The cases are more gain in all inputs and then in each, and then less gain likewise.
    """
    nu = feedback.system.nu
    cases = 2 if nu == 1 else 2 * (1 + nu)
    stable = np.ones(cases)
    beyond = np.full(cases, max_factor)
    each = np.arange(cases)
    for _ in range(REFINEMENTS + 1):
        factors = np.linspace(stable, beyond, GRID + 1, axis=1)
        loops = scaled_plants(feedback, factors[:, 1:]) @ feedback.lift
        is_stable = np.abs(np.linalg.eigvals(loops)).max(axis=2) < 1
        passed = np.cumprod(is_stable, axis=1).sum(axis=1)  # the factors before the first failure
        stable = factors[each, passed]
        beyond = factors[each, np.minimum(passed + 1, GRID)]
        if (passed == GRID).all():
            break
    return stable


def require_gain_margin(new: Feedback, old: Feedback, wanted: float) -> None:
    """Raise `ParameterError` unless `new` stands the factor `wanted`, or as much as `old` does."""
    if new is old:
        return
    margins = gain_margins(new, wanted)
    if not (margins.min() >= wanted or (margins >= gain_margins(old, wanted)).all()):
        raise ParameterError(f"the feedback would not stand a gain margin of {wanted:g}")

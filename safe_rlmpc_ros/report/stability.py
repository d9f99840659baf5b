"""What a run shows about stability (Gros and Zanon, section 6), as functions of plain arrays.

Every array has one entry a tick. V-hat is the plan's cost above the unconstrained feedback's. It
is zero on the maximal invariant set, which is the paper's level set, and infinite with no plan.
A mask says which ticks to compare with the tick before; its first entry is ignored.
"""

from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.protocol.tick import V_HAT_TOLERANCE, breaks_promise


@dataclass(frozen=True, eq=False)
class Decrease:
    """The check V-hat(s+) <= V-hat(s) - v_0' S v_0.

    Attributes:
        checked: At how many ticks.
        failures: The ticks at which it does not hold.
    """

    checked: int
    failures: Array


@dataclass(frozen=True, eq=False)
class JointWeight:
    """The ζ for which W = V-hat + ζ |θ - θ*| does not rise at a switch that ends with V-hat > 0.

    Attributes:
        switches: How many such switches there were.
        least: The least ζ that covers all those that moved θ towards θ*.
        failures: The other switches at which W rises with that ζ. A larger one would not help.
    """

    switches: int
    least: float
    failures: Array

    @property
    def zeta(self) -> float | None:
        """The least ζ that works at every switch, or `None` if none does."""
        return None if len(self.failures) else self.least


@dataclass(frozen=True, eq=False)
class IssTerms:
    """V-hat(s+) <= γ V-hat(s) + β |θ - θ*|, where the last term counts only at a switch.

    Attributes:
        failures: The ticks that no γ < 1 and no finite β cover. The terms are for the others.
    """

    gamma: float
    beta: float
    failures: Array


def check_decrease(v_hat: Array, bound: Array, mask: Array, cost: Array) -> Decrease:
    """Compare V-hat with the `bound` that the plan before promised, wherever there is one.

    Args:
        v_hat: In the cost's unit.
        bound: Infinite where nothing was promised.
        mask: The ticks with unchanged parameters and a residual inside W.
        cost: The stage cost, which sets the size of rounding.
    """
    ticks = np.flatnonzero(mask[1:] & np.isfinite(bound[1:])) + 1
    rises = breaks_promise(v_hat[ticks], v_hat[ticks - 1], bound[ticks], cost[ticks])
    return Decrease(len(ticks), ticks[rises])


def joint_weight(v_hat: Array, distance: Array, switches: Array) -> JointWeight:
    """Return the least ζ >= 0 with ΔV-hat + ζ Δ|θ - θ*| <= 0 at the `switches`.

    A switch that ends inside the level set is left out, since the theorem asks nothing there.
    """
    ticks = _finite_pairs(v_hat, switches)
    ticks = ticks[v_hat[ticks] > 0]
    rise = v_hat[ticks] - v_hat[ticks - 1]
    approach = distance[ticks - 1] - distance[ticks]
    helps = approach > 0
    least = float((rise[helps] / approach[helps]).max(initial=0.0))
    fails = ~helps & (rise - least * approach > V_HAT_TOLERANCE * v_hat[ticks])
    return JointWeight(len(ticks), least, ticks[fails])


def iss_terms(v_hat: Array, distance: Array, steady: Array, switches: Array) -> IssTerms:
    """Return the least γ, and then β, with which the ISS inequality holds where it can.

    Its premises are that V-hat contracts at every `steady` tick, that a plan is never lost, and
    that V-hat does not jump from θ = θ*. No constant is fitted to a tick that breaks one.
    """
    finite = v_hat[np.isfinite(v_hat)]
    rounding = V_HAT_TOLERANCE**2 * finite.max(initial=0.0)
    ticks = _finite_pairs(v_hat, steady)
    ticks = ticks[v_hat[ticks] > rounding]
    contracts = v_hat[ticks] < v_hat[ticks - 1]
    gamma = float((v_hat[ticks[contracts]] / v_hat[ticks[contracts] - 1]).max(initial=0.0))
    jumps = _finite_pairs(v_hat, switches)
    jumps = jumps[v_hat[jumps] > gamma * v_hat[jumps - 1] + rounding]
    rise = v_hat[jumps] - gamma * v_hat[jumps - 1]
    away = distance[jumps - 1]
    beta = float((rise[away > 0] / away[away > 0]).max(initial=0.0))
    lost = np.flatnonzero((steady | switches)[1:] & np.isinf(v_hat[1:])) + 1
    failures = np.concatenate([ticks[~contracts], jumps[away == 0], lost])
    return IssTerms(gamma, beta, np.sort(failures))


def distance_outside(points: Array, directions: Array, support: Array, unit: Array) -> Array:
    """Return how far each point is outside a convex set, in the maximum norm of x / `unit`.

    It is the largest gap along the given directions, so it is a lower bound that is exact when
    they include the normal that separates best.

    Args:
        points: Shape (count, n).
        directions: Shape (rows, n).
        support: The set's support function in those directions, shape (rows,).
        unit: Shape (n,).
    """
    gaps = np.zeros(len(points))
    for direction, reach in zip(directions, support, strict=True):
        np.maximum(gaps, (points @ direction - reach) / (np.abs(direction) @ unit), out=gaps)
    return gaps


def _finite_pairs(v_hat: Array, mask: Array) -> Array:
    return np.flatnonzero(mask[1:] & np.isfinite(v_hat[1:]) & np.isfinite(v_hat[:-1])) + 1

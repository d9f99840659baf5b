"""The escape bound as it is reported: only for as long as its premise stands."""

from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.protocol.tick import Tick
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.dependence import explained, scaled_scatter, unexplained, units
from safe_rlmpc_ros.sets.evidence import Evidence

# The chance that one look takes independent residuals for dependent ones.
FALSE_ALARM = 1e-4
# In deviations: how far from their mean the states and inputs so far are taken to reach.
REACH = 6.0
# In scales: a distance that is no move, however still the plant has been.
NEARBY = 0.01
WITHHELD = "withheld"
UNTESTED = "not tested; it takes residuals to be independent and alike"


@dataclass(frozen=True)
class EscapeClaim:
    """A bound on the chance that the next residual escapes, and what was found of its premise.

    A bound that is withheld is 1, which is always true.
    """

    bound: float
    premise: str

    @property
    def values(self) -> dict[str, float | str]:
        """Both, under their keys in the diagnostics."""
        return {"escape bound": self.bound, "escape bound premise": self.premise}


def escape_claim(
    problem: Problem, evidence: Evidence, theta: Parameters, tick: Tick | None
) -> EscapeClaim:
    """Test that residuals are independent and alike, and that the next will be one of them.

    Args:
        problem: The plant.
        evidence: The residuals so far.
        theta: The active parameters.
        tick: The latest sample, if there is one.
    """
    if evidence.open_breaches(theta.noise_set(problem)):
        return withheld("a residual has just left W")
    equations = problem.equations
    if equations is not None and (problem.sensors or equations.has_lag):
        return withheld("with states that are not measured, a residual can leave W unseen")
    moments = evidence.transitions
    n = len(problem.states)
    bound = evidence.escape_bound(problem.noise.confidence)
    scatter = None if moments is None else scaled_scatter(problem, moments)
    if moments is None or scatter is None:
        return EscapeClaim(bound, UNTESTED)
    cause = _dependence(scatter, moments.count, n)
    if cause:
        return withheld(f"residuals depend on {cause}")
    scale = units(problem)[1]
    names = problem.states + problem.inputs
    deviations = np.sqrt(np.abs(np.diag(moments.scatter))[n:-n] / moments.count) / scale
    if tick is not None:
        now = np.append(tick.state[:n], problem.system.acting_input(tick.state, tick.action))
        beyond = np.abs(now - moments.mean[n:-n]) / scale - REACH * deviations
        if beyond.max() > NEARBY:
            return withheld(f"{names[beyond.argmax()]} is far from where it has been so far")
    least = n + int(deviations[n:].argmin())
    return EscapeClaim(
        bound,
        "residuals look independent, but it covers no larger moves than those so far, in which "
        f"{names[least]} varied by {deviations[least] * scale[least]:.2g} rms",
    )


def withheld(cause: str) -> EscapeClaim:
    """Return the claim of nothing, and why."""
    return EscapeClaim(1.0, f"{WITHHELD}: {cause}")


def _dependence(scatter: Array, count: int, n: int) -> str | None:
    from scipy.special import chdtrc

    try:
        given_signals = unexplained(scatter[:-n, :-n], n)
        given_all = unexplained(scatter, n)
        tests = {
            "the state or the input": (scatter[:n, :n], given_signals, len(scatter) - 2 * n),
            "the one before": (given_signals, given_all, n),
        }
        for cause, (before, after, terms) in tests.items():
            statistic = max((count - len(scatter)) * explained(before, after), 0.0)
            if not chdtrc(n * terms, statistic) >= FALSE_ALARM / len(tests):
                return cause
    except np.linalg.LinAlgError:
        return "the state, the input or the one before"
    return None

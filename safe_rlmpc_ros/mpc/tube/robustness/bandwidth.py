"""How much faster than the first feedback a learned one may be.

A faster feedback has a narrower tube, so the cost would have it ever faster. On a quickly sampled
plant the gain margin allows a thousand times the gain, and then a small lag that the model leaves
out makes the loop oscillate. So the loop L(z) = K (zI - A)^-1 B must stay below one from a multiple
of the first feedback's crossover frequency on. Frequencies are in radians a sample.
"""

import math

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.mpc.tube.design.cache import feedback_for
from safe_rlmpc_ros.mpc.tube.design.feedback import Feedback
from safe_rlmpc_ros.mpc.tube.first import first_tube_parameters
from safe_rlmpc_ros.problem.schema import Problem

POINTS_PER_OCTAVE = 6


def require_bandwidth(problem: Problem, new: Feedback, old: Feedback) -> None:
    """Raise `ParameterError` if `new` is faster than `old`, and than the bound allows."""
    if new is old:
        return
    responses = problem.derived(_responses_above_the_bound)
    if not len(responses):
        return
    if _loop_gain(new, responses) > max(1.0, _loop_gain(old, responses)):
        raise ParameterError(
            f"the feedback would have over {problem.learning.bandwidth:g} times the first one's "
            "bandwidth"
        )


def prepare_bandwidth(problem: Problem) -> None:
    """Build now what `require_bandwidth` needs."""
    problem.derived(_responses_above_the_bound)


def _responses_above_the_bound(problem: Problem) -> Array:
    """Return the plant's response at frequencies from the bound to half the sampling rate."""
    first = feedback_for(problem, problem.derived(first_tube_parameters).H)
    bound = problem.learning.bandwidth * _crossover(first)
    count = math.ceil(POINTS_PER_OCTAVE * math.log2(math.pi / bound)) + 1 if bound < math.pi else 0
    return np.array([_response(first, each) for each in np.geomspace(bound, math.pi, count)])


def _crossover(feedback: Feedback) -> float:
    """Return the highest frequency with a loop gain of one, or else the slowest mode's rate."""
    frequency = math.pi
    slowest = -math.log(max(feedback.spectral_radius, 1e-9))
    while frequency > slowest and _loop_gain(feedback, _response(feedback, frequency)) < 1:
        frequency /= 2 ** (1 / POINTS_PER_OCTAVE)
    return max(frequency, slowest)


def _response(feedback: Feedback, frequency: float) -> Array:
    """Return (zI - A)^-1 B at this frequency."""
    model = feedback.system.tangent
    # Just outside the unit circle, where an undamped mode has its pole.
    z = np.exp(1e-9 + 1j * frequency)
    return np.linalg.solve(z * np.eye(len(model.A)) - model.A, model.B)


def _loop_gain(feedback: Feedback, responses: Array) -> float:
    """Return the largest spectral radius of L(z) over the plant's `responses`."""
    return float(np.abs(np.linalg.eigvals(feedback.K @ responses)).max())

"""The test of a learning step's robustness, which the learner and the supervisor both apply."""

from safe_rlmpc_ros.mpc.tube.mpc import TubeMpc
from safe_rlmpc_ros.mpc.tube.robustness.bandwidth import require_bandwidth
from safe_rlmpc_ros.mpc.tube.robustness.gain_margin import require_gain_margin


def require_robustness(mpc: TubeMpc, parent: TubeMpc) -> None:
    """Raise `ParameterError` if the step from `parent` loses gain margin or gets too fast."""
    problem = mpc.problem
    require_gain_margin(mpc.feedback, parent.feedback, problem.learning.gain_margin)
    require_bandwidth(problem, mpc.feedback, parent.feedback)

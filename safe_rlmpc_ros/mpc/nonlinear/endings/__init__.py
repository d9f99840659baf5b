"""How a plan comes to rest. The ending is what extends a finite plan's guarantee to all time.

Each problem has one `Ending`, and the rest of the family calls it without asking which it is. A new
one is a subclass in this folder, and a line in `ending_of`.
"""

from safe_rlmpc_ros.mpc.nonlinear.endings.ending import Ending
from safe_rlmpc_ros.mpc.nonlinear.endings.held import HeldByFeedback
from safe_rlmpc_ros.mpc.nonlinear.endings.rolling.ending import RollsToRest
from safe_rlmpc_ros.mpc.nonlinear.endings.standstill import Standstill
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.problem.schema import Problem


def ending_of(problem: Problem) -> Ending:
    """Return the ending that a problem's equations call for. Cache it with `Problem.derived`."""
    dynamics = problem.derived(Dynamics)
    return Standstill.of(dynamics) or RollsToRest.of(dynamics) or HeldByFeedback(dynamics)

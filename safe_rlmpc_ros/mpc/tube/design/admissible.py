"""The paper's conditions on θ alone, for the tube MPC of its section 7.2.

Θ_L, for stability: H is positive definite, and the reference (x_r, u_r) is a steady state.
Θ_F, for recursive feasibility: the terminal set around that reference is not empty.

Θ_D concerns the data, and is checked in `mpc/admissible.py`.
"""

from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.mpc.steady_state import steady_error
from safe_rlmpc_ros.mpc.tube.design.cache import feedback_for, tightening_for, tube_for
from safe_rlmpc_ros.mpc.tube.design.constraints import Tube
from safe_rlmpc_ros.mpc.tube.parameters import TubeParameters
from safe_rlmpc_ros.problem.schema import Problem

# In scales: how far a steady state may move in a sample.
STEADY_TOLERANCE = 1e-9


def admissible_tube(problem: Problem, theta: TubeParameters) -> Tube:
    """Return θ's tightened limits and terminal set.

    Raises:
        ParameterError: Unless θ is in Θ_L ∩ Θ_F.
    """
    # Θ_L. `Feedback` refuses an H that is not positive definite, or whose LQR does not stabilise.
    if not has_steady_reference(problem, theta):
        raise ParameterError("x_r and u_r are not a steady state of the model")
    feedback_for(problem, theta.H)

    # Θ_F. `Tube` refuses a reference that is closer to a limit than the tube is wide, for which
    # the terminal set is empty. It then finds the rows that describe that set.
    tightening = tightening_for(problem, theta.H, theta.M, theta.m)
    return tube_for(tightening, theta.reference)


def has_steady_reference(problem: Problem, theta: TubeParameters) -> bool:
    """Say whether (A - I) x_r + B u_r + b = 0, up to rounding."""
    return steady_error(problem.system, theta.reference) <= STEADY_TOLERANCE

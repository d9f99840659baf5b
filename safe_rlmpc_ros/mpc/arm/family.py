"""The arm's MPC as the higher layers see it."""

from safe_rlmpc_ros.mpc.arm.parameters import ArmParameters
from safe_rlmpc_ros.mpc.family import Family


class ArmFamily(Family):
    """θ is vetted for ranges that the data supports, and each plan is verified as it is made."""

    parameter_type = ArmParameters

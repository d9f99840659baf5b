"""Safe reinforcement learning for robust MPC. Nothing exported here needs ROS."""

from safe_rlmpc_ros.errors import SafeRlmpcError
from safe_rlmpc_ros.learning.chart import Chart
from safe_rlmpc_ros.learning.estimator import Batch, Estimate, Estimator
from safe_rlmpc_ros.loop.agent import SafeAgent
from safe_rlmpc_ros.mpc.base import Solution
from safe_rlmpc_ros.mpc.projection import ProjectionMpc
from safe_rlmpc_ros.mpc.storage import load_parameters
from safe_rlmpc_ros.mpc.tube_mpc import TubeMpc
from safe_rlmpc_ros.problem.loading import load_problem
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.invariant import maximal_invariant_set, minimal_invariant_set
from safe_rlmpc_ros.sets.polytope import Polytope

__version__ = "0.1.0"

__all__ = [
    "Batch",
    "Chart",
    "Estimate",
    "Estimator",
    "Polytope",
    "Problem",
    "ProjectionMpc",
    "SafeAgent",
    "SafeRlmpcError",
    "Solution",
    "TubeMpc",
    "load_parameters",
    "load_problem",
    "maximal_invariant_set",
    "minimal_invariant_set",
]

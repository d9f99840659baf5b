"""Safe reinforcement learning for robust MPC. Nothing exported here needs ROS."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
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

# Each is imported on first use, so that the watchdog's process holds no solver.
_MODULES = {
    "SafeRlmpcError": "errors",
    "Chart": "learning.chart",
    "Batch": "learning.estimator",
    "Estimate": "learning.estimator",
    "Estimator": "learning.estimator",
    "SafeAgent": "loop.agent",
    "Solution": "mpc.base",
    "ProjectionMpc": "mpc.projection",
    "load_parameters": "mpc.storage",
    "TubeMpc": "mpc.tube_mpc",
    "load_problem": "problem.loading",
    "Problem": "problem.schema",
    "maximal_invariant_set": "sets.invariant",
    "minimal_invariant_set": "sets.invariant",
    "Polytope": "sets.polytope",
}

if not TYPE_CHECKING:  # a type checker would accept any name

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

"""Safe reinforcement learning for robust MPC. Nothing exported here needs ROS."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

if TYPE_CHECKING:
    from safe_rlmpc_ros.errors import SafeRlmpcError
    from safe_rlmpc_ros.learning.estimator import Batch, Estimate, Estimator
    from safe_rlmpc_ros.loop.agent import SafeAgent
    from safe_rlmpc_ros.mpc.base import Solution
    from safe_rlmpc_ros.mpc.projection.mpc import ProjectionMpc
    from safe_rlmpc_ros.mpc.storage import load_parameters
    from safe_rlmpc_ros.mpc.tube.learning.coordinates import Chart, Coordinates
    from safe_rlmpc_ros.mpc.tube.mpc import TubeMpc
    from safe_rlmpc_ros.problem.loading import load_problem
    from safe_rlmpc_ros.problem.schema import Problem
    from safe_rlmpc_ros.sets.invariant import maximal_invariant_set, minimal_invariant_set
    from safe_rlmpc_ros.sets.polytope import Polytope

__all__ = [
    "Batch",
    "Chart",
    "Coordinates",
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
_EXPORTS = {
    "errors": ("SafeRlmpcError",),
    "learning.estimator": ("Batch", "Estimate", "Estimator"),
    "loop.agent": ("SafeAgent",),
    "mpc.base": ("Solution",),
    "mpc.projection.mpc": ("ProjectionMpc",),
    "mpc.storage": ("load_parameters",),
    "mpc.tube.learning.coordinates": ("Chart", "Coordinates"),
    "mpc.tube.mpc": ("TubeMpc",),
    "problem.loading": ("load_problem",),
    "problem.schema": ("Problem",),
    "sets.invariant": ("maximal_invariant_set", "minimal_invariant_set"),
    "sets.polytope": ("Polytope",),
}

if not TYPE_CHECKING:  # a type checker would accept any name

    def __getattr__(name: str) -> Any:
        for module, names in _EXPORTS.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

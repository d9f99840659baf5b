"""Learning: how a family improves θ, and what the supervisor requires of each step."""

from collections.abc import Callable
from typing import Any, Protocol

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.learning.estimator import Batch, Estimator
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.tuning import Tuning
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.evidence import Evidence


class LearningStep(Protocol):
    """One update of θ."""

    def improve(
        self, mpc: Any, batch: Batch, evidence: Evidence
    ) -> tuple[Parameters, float | None]:
        """Return admissible parameters no worse than those of `mpc`, and any TD error.

        Raises:
            UnexplainedError: At each step, for as long as the operator should be told.
        """


class Learning:
    """As it stands, this learns nothing. A family overrides what applies to its θ.

    Args:
        problem: The plant.
        build: The family's function from a θ to its MPC.

    Attributes:
        batches_to_settle: Offline, a short log is repeated until it has given this many batches.
        batches_in_a_step: How many of the latest batches each step is given.
        longest_step: The seconds that a step may take, for which the supervisor keeps its ticks.
    """

    batches_to_settle = 0
    batches_in_a_step = 1
    longest_step = 0.0

    def __init__(self, problem: Problem, build: Callable[..., Any]) -> None:
        self.problem = problem
        self.build = build

    # The learner's side

    def step(self, seed: int, estimator: Estimator | None) -> LearningStep | None:
        """Return the step for `learning.method`, or for `estimator`, with all that it needs built.

        A controller never calls this, so its process need not hold a learner's libraries.
        """
        self.refuse_estimator(estimator)
        return None

    def repaired(self, theta: Any, evidence: Evidence) -> Parameters:
        """Return θ, changed no more than it takes to explain all the evidence."""
        return theta

    def fallbacks(self, theta: Any, evidence: Evidence) -> list[Parameters]:
        """Return what to repair instead, best first, if the repaired θ gives no guarantee."""
        return []

    def tuned(self, theta: Any, tuning: Tuning) -> Parameters:
        """Return θ with another tuning, for a true cost. `Steering.aimed` then moves its reference.

        Raises:
            ParameterError: If those weights leave no tube.
        """
        return theta.with_tuning(tuning)

    # The supervisor's side

    def require_support(self, mpc: Any, parent: Any, seen: Callable[[], Batch | None]) -> None:
        """Raise `ParameterError` if `mpc` rules out a model that its parent and the data allow.

        `seen` returns the supervisor's own latest transitions.
        """

    def require_no_worse(self, mpc: Any, parent: Any, evidence: Evidence, target: Array) -> None:
        """Raise `ParameterError` if the step from `parent` gives up robustness or cost."""

    # What is kept

    def unknowns(self, theta: Any) -> dict[str, tuple[float, float]]:
        """Return the range of each of the model's unknowns, by name."""
        return {}

    def summary(self, theta: Any) -> dict[str, Any]:
        """Return what `summary.json` says about a learned model."""
        return {}

    def for_robot(self, theta: Any) -> list[Parameters]:
        """Return what a robot may take over from a simulation's θ, best first."""
        return []

    def preferred(self, start: Any, last: Any, evidence: Evidence) -> Any:
        """Return the MPC to keep when learning from logs has led from `start` to `last`."""
        return last

    def refuse_estimator(self, estimator: Estimator | None) -> None:
        """Raise `ProblemError` for a user's estimator, unless it is for tuning a true cost."""
        if estimator is not None and self.problem.cost.is_quadratic:
            raise ProblemError(
                f"{self.problem.source}: mpc.kind: this kind of MPC takes no estimator, unless the "
                "cost is measured or an expression"
            )

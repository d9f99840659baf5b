"""What a fit returns, for A and B as for equations."""

from dataclasses import dataclass

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.identification.score import Score
from safe_rlmpc_ros.problem.model import Model


@dataclass(frozen=True, eq=False)
class Identification:
    """A fitted model and its noise set.

    Attributes:
        model: The fit to all transitions.
        noise: The half-widths of the box W around the residuals, shape (n,).
        transitions: How many transitions were fitted.
        score: The result on held-out data. None if the rest does not determine a model.
        extremes: For each state, the words that name the sample that sets its bound.
        warnings: What the user should check.
        floor: The largest residual of each state, shape (n,): `noise` without its margin.
        doubts: Warnings so grave that the model is not called valid.
        is_estimated: Whether the logs lack some states, so that no residual was observed.
    """

    model: Model
    noise: Array
    transitions: int
    score: Score | None
    extremes: tuple[str, ...]
    warnings: tuple[str, ...]
    floor: Array
    doubts: tuple[str, ...] = ()
    is_estimated: bool = False

"""What the nonlinear policy is given of its MPC, and what it hands from one sample to the next."""

from dataclasses import dataclass
from typing import Protocol

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.base import Mpc
from safe_rlmpc_ros.mpc.nonlinear.design import Design
from safe_rlmpc_ros.mpc.nonlinear.parameters import NonlinearParameters
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan
from safe_rlmpc_ros.mpc.nonlinear.planning.search import PlanSearch
from safe_rlmpc_ros.mpc.nonlinear.verification.extent import Extent
from safe_rlmpc_ros.mpc.nonlinear.verification.verifier import Tube, Verifier
from safe_rlmpc_ros.mpc.policy import Decision


class EquationMpc(Mpc, Protocol):
    """The parts of `NonlinearMpc` that its policy uses.

    Attributes:
        design: The tube's feedback, and some steady states.
        verifier: The one for θ's ranges and W.
    """

    design: Design
    verifier: Verifier

    @property
    def parameters(self) -> NonlinearParameters:
        """θ."""

    @property
    def open_verifier(self) -> Verifier:
        """The verifier for the first ranges."""

    @property
    def resting_tube(self) -> Extent | None:
        """The lasting tubes at the design's steady states."""

    @property
    def best_guess(self) -> Array:
        """An estimate of the unknowns for when the controller has none."""


@dataclass(eq=False, slots=True, kw_only=True)
class NonlinearDecision(Decision):
    """A decision, with all that the next sample's search starts from.

    Attributes:
        state: The x that it was made in, in its own units.
        scaled_plan: The plan in scales, with this sample as its first stage.
        tube: The plan's verified tube from this sample on, or `None` if it has none.
        age: How many samples ago the plan was verified.
        search: How this sample's search ended.
        braking: In recovery, the plan that only brakes and keeps the limits.
    """

    state: Array
    scaled_plan: Plan
    tube: Tube | None
    age: int
    search: PlanSearch
    braking: Plan | None = None

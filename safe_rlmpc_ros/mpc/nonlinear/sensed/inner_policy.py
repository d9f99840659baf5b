"""The policy for measured states, as it runs on the inner problem."""

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.decision import EquationMpc, NonlinearDecision
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan
from safe_rlmpc_ros.mpc.nonlinear.planning.objective import Objective
from safe_rlmpc_ros.mpc.nonlinear.planning.search import PlanSearch
from safe_rlmpc_ros.mpc.nonlinear.planning.trials import Verified
from safe_rlmpc_ros.mpc.nonlinear.policy import NonlinearPolicy
from safe_rlmpc_ros.mpc.nonlinear.sensed.idling import idling_instead
from safe_rlmpc_ros.mpc.nonlinear.sensed.sensors import Sensors
from safe_rlmpc_ros.mpc.nonlinear.sensed.verifier import EstimatingVerifier
from safe_rlmpc_ros.mpc.policy import Situation


class InnerPolicy(NonlinearPolicy):
    """Verifies each of a sample's plans from the box that holds the true state in that sample."""

    def __init__(self, mpc: EquationMpc, sensors: Sensors) -> None:
        super().__init__(mpc)
        self._sensors = sensors

    def _improved(self, search: PlanSearch, plan: Plan, objective: Objective) -> Verified | None:
        found = super()._improved(search, plan, objective)
        return None if found is None else idling_instead(found, search, objective, self._sensors)

    def _search(
        self, state: Array, situation: Situation, last: NonlinearDecision | None
    ) -> PlanSearch:
        search = super()._search(state, situation, last)
        assert isinstance(search.verifier, EstimatingVerifier)
        if situation.knowledge is not None:
            search.verifier = search.verifier.knowing(situation.knowledge.box)
        return search

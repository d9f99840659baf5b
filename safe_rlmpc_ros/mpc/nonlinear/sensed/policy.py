"""The control law for a problem with `sensors` or `model.lag`.

The policy for measured states makes each plan, from an estimate. While one plan follows another,
that is the estimate of the last plan's own estimator. So when no new plan passes and the last one
goes on, the plant gets exactly the commands that its tube was verified for.
"""

from dataclasses import dataclass, fields, replace

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.decision import NonlinearDecision
from safe_rlmpc_ros.mpc.nonlinear.sensed.drafts.policy import DraftingPolicy, estimated_plan_of
from safe_rlmpc_ros.mpc.nonlinear.sensed.inner import Inner
from safe_rlmpc_ros.mpc.nonlinear.sensed.knowledge import Knowledge
from safe_rlmpc_ros.mpc.nonlinear.sensed.mpc import SensedMpc
from safe_rlmpc_ros.mpc.nonlinear.sensed.plan_estimator import next_estimate
from safe_rlmpc_ros.mpc.nonlinear.sensed.sensors import Sensors
from safe_rlmpc_ros.mpc.policy import Decision, Situation


@dataclass(eq=False, slots=True, kw_only=True)
class SensedDecision(Decision):
    """The inner problem's decision, in the terms of the file.

    Attributes:
        state: The file's x that it was made in.
        inner: The decision itself.
        is_bounded: Whether its tube started from a bound on the true state.
    """

    state: Array
    inner: NonlinearDecision
    is_bounded: bool


class SensedPolicy:
    """Hands each sample to the inner problem's policy, with what the observer knows."""

    def __init__(self, mpc: SensedMpc) -> None:
        self.mpc = mpc
        self._translation = mpc.problem.derived(Inner)
        self._sensors = mpc.problem.derived(Sensors)
        self._inner = DraftingPolicy(mpc.inner, self._sensors)

    def decide(self, state: Array, situation: Situation, last: Decision | None) -> Decision:
        """Return the command for the file's x, `state`, one sample after `last`."""
        decision = self._inner.decide(*self._translated(state, situation, last))
        knowledge = situation.knowledge
        is_bounded = knowledge is not None and knowledge.box is not None
        return self._outer(decision, state, is_bounded)

    def committed(self, state: Array, situation: Situation, last: Decision | None) -> Array | None:
        """Return the last plan's next command, as `NonlinearPolicy.committed` does."""
        return self._inner.committed(*self._translated(state, situation, last))

    def perturbed(self, decision: Decision, action: Array, deadline: float | None) -> Decision:
        """Return the decision for `action` if the plan, started so, is verified too."""
        assert isinstance(decision, SensedDecision)
        changed = self._inner.perturbed(decision.inner, action, deadline)
        if changed is decision.inner:
            return decision
        return self._outer(changed, decision.state, decision.is_bounded)

    def catch_up(self) -> None:
        """Do what the inner policy has put off."""
        self._inner.catch_up()

    def _translated(
        self, state: Array, situation: Situation, last: Decision | None
    ) -> tuple[Array, Situation, NonlinearDecision | None]:
        """Return the arguments for the inner policy."""
        assert last is None or isinstance(last, SensedDecision)
        translation = self._translation
        dynamics = self._sensors.dynamics
        knowledge: Knowledge | None = situation.knowledge
        bias = translation.with_motors(situation.bias, 0.0)
        if knowledge is not None:
            bias[: dynamics.n] = knowledge.load * dynamics.scale[: dynamics.n]
        # A tube that started from a mere guess holds nothing, so its plan must not go on.
        is_bounded = knowledge is not None and knowledge.box is not None
        follows = situation.follows and is_bounded and last is not None and last.is_bounded
        # Nor does a tube hold after a step that the observer has not checked.
        follows = follows and knowledge is not None and knowledge.continues
        inner_situation = replace(
            situation,
            target=None if situation.target is None else translation.target(situation.target),
            preview=None if situation.preview is None else translation.target(situation.preview),
            served=None,
            bias=bias,
            follows=follows,
            scene=translation.scene(situation.scene),
        )
        inner_state = self._inner_state(state, knowledge, last, follows)
        return inner_state, inner_situation, None if last is None else last.inner

    def _inner_state(
        self, state: Array, knowledge: Knowledge | None, last: SensedDecision | None, follows: bool
    ) -> Array:
        if last is not None and last.state is state:
            # A candidate θ is asked about the very sample that the active one has just decided.
            return last.inner.state
        if knowledge is None:
            return self.mpc.inner_state(state)
        dynamics = self._sensors.dynamics
        estimate = knowledge.estimate
        course = estimated_plan_of(last.inner) if follows and last is not None else None
        if last is not None and course is not None:
            estimate = next_estimate(
                self._sensors,
                plan=course,
                estimator=course.estimator,
                x=last.inner.search.x,
                measured=knowledge.measured,
            )
        inner_state = self._translation.with_motors(state, 0.0)
        inner_state[: dynamics.n] = estimate * dynamics.scale[: dynamics.n]
        return inner_state

    def _outer(self, inner: Decision, state: Array, is_bounded: bool) -> SensedDecision:
        assert isinstance(inner, NonlinearDecision)
        shared = {field.name: getattr(inner, field.name) for field in fields(Decision)}
        shared["noise"] = self.mpc.noise
        if inner.plan is not None:
            shared["plan"] = self._translation.outer_solution(inner.plan, state)
        return SensedDecision(**shared, state=state, inner=inner, is_bounded=is_bounded)

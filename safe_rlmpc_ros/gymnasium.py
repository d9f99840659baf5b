"""A safety filter around a Gymnasium environment, so that any policy may explore in it."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.loop.agent import SafeAgent
from safe_rlmpc_ros.loop.protocol.tick import is_finite
from safe_rlmpc_ros.mpc.policy import Mode
from safe_rlmpc_ros.problem.schema import Problem

try:
    import gymnasium
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"safe_rlmpc_ros.gymnasium needs Gymnasium ({error}). Run: pip install gymnasium",
        name=error.name,
    ) from None

__all__ = ["SafetyFilter"]


class SafetyFilter(gymnasium.Wrapper):
    """Passes each action on unchanged while that is safe, and otherwise changes it least.

    Args:
        env: An observation must be the problem's measurement, an action its input, and a step
            one sample.
        agent: It keeps what it learns about the plant from one episode to the next.

    Raises:
        ProblemError: If the environment's spaces do not have the problem's sizes.
    """

    def __init__(self, env: gymnasium.Env, agent: SafeAgent) -> None:
        super().__init__(env)
        _check_spaces(env, agent.problem)
        self.agent = agent
        self._observation: Array | None = None

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        """Start an episode.

        `info` gains `is_safe`, which says whether the guarantee holds from this start, and
        `unsafe_because`, a list of the reasons why it does not. The start is judged in the
        agent's scene, after the environment's `info` has updated it as for `step`.
        """
        self.agent.reset()
        observation, info = self.env.reset(seed=seed, options=options)
        self._observation = np.array(observation, dtype=float)
        _update_scene(self.agent, info)
        reasons = _reasons_unsafe(self.agent, self._observation)
        # That trial took a sample of the controller's time, but none of the environment's.
        _update_scene(self.agent, info)
        return observation, {**info, "is_safe": not reasons, "unsafe_because": reasons}

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Advance by one sample, with the safe action that is nearest to `action`.

        `info` gains `action`, which the environment really got, `is_intervention` and `mode`.
        If the environment's `info` has `scene`, that is a mapping with any of `obstacles`, `points`
        and `limits`, which go to the agent's `set_obstacles`, `set_points` and `set_limits`.
        """
        if self._observation is None:
            raise gymnasium.error.ResetNeeded("call reset before the first step")
        safe = self.agent.step(self._observation, desired=action)
        is_intervention = not np.array_equal(safe, np.ravel(action))
        observation, reward, terminated, truncated, info = self.env.step(safe.copy())
        self._observation = np.array(observation, dtype=float)
        _update_scene(self.agent, info)
        info = {**info, "action": safe, "is_intervention": is_intervention, "mode": self.agent.mode}
        return observation, reward, terminated, truncated, info


def _update_scene(agent: SafeAgent, info: dict[str, Any]) -> None:
    """Tell the agent of the scene in an environment's `info`. What it leaves out stays as it is."""
    scene = info.get("scene")
    # An environment may use that word for something else.
    if not isinstance(scene, Mapping):
        return
    if "obstacles" in scene:
        agent.set_obstacles(scene["obstacles"])
    if "points" in scene:
        agent.set_points(scene["points"])
    if "limits" in scene:
        agent.set_limits(scene["limits"])


def _reasons_unsafe(agent: SafeAgent, measurement: Array) -> list[str]:
    """Return why the guarantee does not hold from a start, or an empty list if it does.

    The filter itself is asked for a command. That is never reported, so nothing learns from it.
    """
    if not is_finite(measurement.ravel()):
        return ["the observation is not finite"]
    controller = agent.controller
    problem = agent.problem
    controller.act(measurement, 0.0, desired=problem.limits.clip(problem.cost.input_target))
    # Having no plan, which is the mode `recovery`, is among the errors.
    errors, _ = controller.faults()
    reasons = list(errors)
    if controller.mode is Mode.IDLE:
        reasons.append("the controller found no command")
    elif not controller.sensing.observer.is_settled:
        reasons.append("the observer has yet to settle")
    if controller.decision is not None:
        signals = problem.states + problem.inputs
        unmet = [name for name in controller.decision.unmet if name in signals]
        reasons += [f"the narrower limit on {name} is not yet met" for name in unmet]
    controller.let_go()
    return reasons


def _check_spaces(env: gymnasium.Env, problem: Problem) -> None:
    """Refuse spaces of the wrong size, and warn of one that would clip a safe command."""
    for kind, space, names in (
        ("observation", env.observation_space, problem.sensed),
        ("action", env.action_space, problem.inputs),
    ):
        if not isinstance(space, gymnasium.spaces.Box) or math.prod(space.shape) != len(names):
            raise ProblemError(
                f"{problem.source}: the environment's {kind} space is {space}, but must be a Box "
                f"with one entry for each of {', '.join(names)}. Wrap the environment to fit."
            )
    actions = env.action_space
    limits = problem.limits
    assert isinstance(actions, gymnasium.spaces.Box)
    # A Box holds its bounds in single precision.
    rounding = 1e-6 * (limits.input_max - limits.input_min)
    is_below = limits.input_min < actions.low.ravel() - rounding
    is_above = limits.input_max > actions.high.ravel() + rounding
    if (is_below | is_above).any():
        warnings.warn(
            f"{problem.source}: the input limits reach beyond the action space, {actions}. If the "
            "environment clips a command, the guarantee is lost. Narrow constraints.input_min "
            "and input_max.",
            stacklevel=3,
        )

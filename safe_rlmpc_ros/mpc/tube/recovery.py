"""Recovery for a linear model, with a tube's feedback and back-offs."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.policy import Situation
from safe_rlmpc_ros.mpc.qp.backend import SolverOptions
from safe_rlmpc_ros.mpc.recovery.forecast import Forecast, Forecaster, Slopes
from safe_rlmpc_ros.mpc.recovery.law import NEAR, Recovery
from safe_rlmpc_ros.mpc.tube.design.tightening import Tightening


class LinearRecovery:
    """Commands for states of shape (nx,), in the signals' own units."""

    def __init__(self, tightening: Tightening, options: SolverOptions) -> None:
        self._problem = tightening.problem
        self._options = options
        self._forecaster = LinearForecaster(tightening)

    def command(
        self,
        state: Array,
        steady: Array,
        situation: Situation | None = None,
        goal: Array | None = None,
        near: float = NEAR,
    ) -> tuple[Array, tuple[str, ...]]:
        """Return the command, shape (nu,), and the names of what is at stake in the scene.

        Args:
            state: x.
            steady: The (x, u) in which the feedback alone stops the plant, if no solver helps.
            situation: What is asked of the plant. Without one it heads for `steady`, as far as
                the limits allow.
            goal: The steady (x, u) that a target or a trajectory asks for.
            near: How close to an obstacle the tube does not fit, in metres.
        """
        system = self._problem.system
        forecaster = self._forecaster
        state_unit, unit = np.split(system.scale, [len(state)])
        scene = (situation and situation.scene) or self._problem.scene
        recovery = Recovery(forecaster, self._options, scene=scene, near=near)
        with np.errstate(all="ignore"):
            guess = forecaster.towards(state / state_unit, steady / system.scale)
            braking = recovery.braking([guess])
            if braking is None:
                # The plant runs away so fast that its path overflows.
                return system.clip(state, guess[0, len(state) :] * unit), ()
            if situation is None:
                plan = recovery.returning(braking, steady / system.scale)
            else:
                scaled_goal = None if goal is None else goal / system.scale
                plan = recovery.serving(braking, situation, goal=scaled_goal)
            unmet = () if scene.is_empty else recovery.unmet(plan)
        return system.clip(state, plan.inputs[0] * unit), unmet


class LinearForecaster(Forecaster):
    """Its slopes and back-offs are the same along any plan, so they are found once."""

    is_linear = True

    def __init__(self, tightening: Tightening) -> None:
        super().__init__(tightening.problem)
        system = self.system
        nx = self.nx
        stages = self.stages
        self._transition = system.tangent.matrix * system.scale / system.scale[:nx, None]
        self._offset = system.tangent.offset / system.scale[:nx]
        gain = -tightening.feedback.K * system.scale[:nx] / system.scale[nx:, None]
        gains = np.tile(gain, (stages, 1, 1))
        responses = self.responses(np.tile(self._transition, (stages, 1, 1)), gains)
        self._slopes = Slopes(gains, responses, self.rows @ responses)
        self._back_offs = tightening.at(stages) / system.limit_scale
        # A plan's last stage stands for all later time.
        self._back_offs[-1] = (tightening.width + tightening.clearance) / system.limit_scale

    def advance(self, z: Array) -> Array:
        """Return the next x."""
        return self._transition.dot(z) + self._offset

    def slopes(self, plan: Forecast) -> Slopes:
        """Return the model's own."""
        return self._slopes

    def back_offs(self, plan: Forecast) -> Array:
        """Return the tube's."""
        return self._back_offs

    def towards(self, x: Array, steady: Array) -> Array:
        """Return the path from x under the feedback alone, towards a steady z."""
        return self.followed(x, np.tile(steady, (self.stages, 1)), self._slopes.gains)

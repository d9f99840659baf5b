"""What is measured of the inner problem's state. All is in its scales."""

import numpy as np

from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.problem.equations.motors import full_state
from safe_rlmpc_ros.problem.schema import Problem


class Sensors:
    """One problem's measurement y = s[`indices`] + v, with each entry of v within its bound.

    Attributes:
        dynamics: The inner problem's equations.
        indices: Of the measured states, in the order of a measurement.
        hidden: Those of the other states.
        bounds: Each sensor's largest error. It is zero for a problem with a lag and no `sensors`.
        scale: The unit of each entry of a measurement.
        matrix: C, with y = C s + v. Shape (sensors, n).
        motors: How many last states of the inner problem are motors.
    """

    def __init__(self, problem: Problem) -> None:
        self.dynamics = problem.derived(full_state).derived(Dynamics)
        self.indices = np.array(problem.sensed_indices)
        self.hidden = np.delete(np.arange(self.dynamics.n), self.indices)
        self.scale = self.dynamics.scale[self.indices]
        errors = problem.sensor_bounds if problem.sensors else np.zeros(len(self.indices))
        self.bounds = errors / self.scale
        self.matrix = np.eye(self.dynamics.n)[self.indices]
        self.motors = self.dynamics.n - len(problem.states)

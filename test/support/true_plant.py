"""A plant that is not the controller's model, and shares no code with the package's own."""

import numpy as np

from safe_rlmpc_ros.problem.holding import idle_input


class TruePlant:
    """s+ = A s + B a + offset + load + w, with w uniform on ±`noise`.

    Attributes:
        residuals: What the problem's model left unexplained in each step.
    """

    def __init__(self, problem, noise, *, gain=1.0, A=None, B=None, state=None, seed=0):
        self.model = problem.model
        self.noise = np.asarray(noise)
        self.A = self.model.A if A is None else A
        self.B = gain * (self.model.B if B is None else B)
        self.load = np.zeros(len(self.A))
        self.residuals = []
        self.state = np.array(problem.simulation.initial_state if state is None else state, float)
        self._pending = [idle_input(problem, self.state)] * problem.delay
        self._generator = np.random.default_rng(seed)

    def step(self, command):
        self._pending.append(command)
        before = self.state
        action = self._pending.pop(0)
        model = self.model
        w = self.load + self.noise * self._generator.uniform(-1, 1, len(before))
        self.state = self.A @ before + self.B @ action + model.offset + w
        self.residuals.append(self.state - model.A @ before - model.B @ action - model.offset)
        return self.state

    def stayed_in(self, halfspaces):
        return bool((np.array(self.residuals) @ halfspaces.M.T <= halfspaces.m).all())

"""Residuals for a plant whose state is not measured: they are what the observer cannot hold."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.interfaces.estimation import Explanation, Observer, Predictor
from safe_rlmpc_ros.mpc.nonlinear.parameters import NonlinearParameters
from safe_rlmpc_ros.mpc.nonlinear.sensed.estimation.observer import SensedObserver
from safe_rlmpc_ros.mpc.nonlinear.sensed.sensors import Sensors
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.polytope import Polytope


class SensedPredictor(Predictor):
    """A residual is zero while some value of the unknowns explains the measurements.

    Otherwise it is outside W, by the observer's guess at how much larger W would have had to be.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._sensors = problem.derived(Sensors)
        self._observer: SensedObserver | None = None

    def consult(self, observer: Observer) -> None:
        """Take note of the observer, which has checked each measurement already."""
        assert isinstance(observer, SensedObserver)
        self._observer = observer

    def expect(self, state: Array, action: Array) -> None:
        """Do nothing: the observer's bound is the prediction."""

    def explain(self, measured: Array, theta: NonlinearParameters) -> Explanation:
        """Return w for the observer's last measurement, and whether that contradicts the ranges."""
        surprise = None if self._observer is None else self._observer.surprise
        if surprise is None:
            return Explanation(np.zeros_like(measured))
        n = len(measured)
        excess = surprise.excess[:n] * self._sensors.dynamics.scale[:n]
        residual = excess + np.sign(excess) * Polytope(theta.M, theta.m).radius
        return Explanation(residual, contradicts=surprise.contradicts)

    def track(self, measured: Array, theta: NonlinearParameters, is_contradicted: bool) -> None:
        """Take over the observer's estimate of the unknowns."""
        if self._observer is not None:
            self.estimate = self._sensors.dynamics.unknowns(self._observer.filter.unknowns)

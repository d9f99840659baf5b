"""The running estimate of a linear plant's state. `sets/observer.py` has its gain and its bound."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.interfaces.estimation import Estimation, Observer, Predictor
from safe_rlmpc_ros.mpc.tube.estimation.predictor import LoadPredictor
from safe_rlmpc_ros.mpc.tube.estimation.settling import Settling
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.observer import observer_of


class TubeEstimation(Estimation):
    """With `sensors`, the MPC plans from an observer's estimate."""

    def observer(self) -> Observer:
        """Return what turns measurements into states."""
        return LinearObserver(self.problem) if self.problem.sensors else Observer()

    def predictor(self) -> Predictor:
        """Return what turns transitions into residuals, and those into a steady load."""
        problem = self.problem
        return LoadPredictor(problem) if problem.mpc.offset_free else Predictor(problem)


class LinearObserver(Observer):
    """estimate = prediction + L (measurement - predicted measurement)."""

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.is_settled = False
        self.continues = False
        self._problem = problem
        self._design = observer_of(problem)
        self._sensed = problem.sensed_indices
        self._settling: Settling | None = None
        self._estimate: Array | None = None
        self._prediction: Array | None = None
        self._samples = 0
        self._is_lost = False

    def update(self, measured: Array, follows: bool) -> Array:
        """Correct the prediction by a measurement, and return the state to plan from."""
        design = self._design
        prediction = self._prediction
        self._prediction = None
        if self._is_lost or prediction is None:
            prediction = self._restart(measured)
        elif not (follows or self._is_expected(measured, prediction)):
            # Doubtful timing is no reason to start again, as long as the model explains what came.
            prediction = self._restart(measured)
        is_early = self._samples < len(design.first_gains)
        gain = design.first_gains[self._samples] if is_early else design.gain
        self._estimate = prediction + gain.dot(measured - prediction[self._sensed])
        self.is_settled = self._samples >= design.settling
        self.continues = self._samples > design.settling
        self._samples += 1
        if self.is_settled:
            self.let_go()
        if self._settling is None:
            return self._estimate
        return self._settling.state(measured, self._estimate)

    def expect(self, action: Array) -> None:
        """Predict the next state from the last one, and the input that acts on it."""
        if self._estimate is not None:
            self._prediction = self._problem.model.predict(self._estimate, action)
        if self._settling is not None:
            self._settling.expect(action)

    def forget(self) -> None:
        """Start the estimate again at the next measurement."""
        self._is_lost = True

    def let_go(self) -> None:
        """Forget where the plant was being held."""
        self._settling = None
        self.holding_target = None

    def _restart(self, measured: Array) -> Array:
        """Begin to settle, and return the first guess at the state."""
        self._settling = Settling(self._problem, measured, self._settling)
        self.holding_target = self._settling.target
        self._samples = 0
        self._is_lost = False
        return self._settling.rest

    def _is_expected(self, measured: Array, prediction: Array) -> bool:
        innovation = measured - prediction[self._sensed]
        is_within = (np.abs(innovation) <= self._design.innovations).all()
        return bool(is_within) or not self.is_settled

"""The observer for equations: a best guess to plan from, and a box that holds the true state."""

from typing import NamedTuple

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.interfaces.estimation import Observer
from safe_rlmpc_ros.mpc.nonlinear.sensed.estimation.bank import NEGLIGIBLE, Bank
from safe_rlmpc_ros.mpc.nonlinear.sensed.estimation.kalman import KalmanFilter
from safe_rlmpc_ros.mpc.nonlinear.sensed.estimation.surprises import Surprise, Surprises
from safe_rlmpc_ros.mpc.nonlinear.sensed.knowledge import Knowledge
from safe_rlmpc_ros.mpc.nonlinear.sensed.mpc import SensedMpc
from safe_rlmpc_ros.mpc.nonlinear.sensed.sensors import Sensors
from safe_rlmpc_ros.problem.holding import holding_of
from safe_rlmpc_ros.problem.schema import Problem

# In scales: a signal with no limit on one side is taken to start no further than this from the
# file's target.
OPEN_SIDE = 3.0
# The bound has settled once no more than this share of it is due to not knowing the start, and no
# state's part of it has just fallen below the second share of what it was.
SETTLED_SHARE = 0.2
STILL_SHRINKING = 0.8
# A step of doubtful timing may put a hidden state outside its bound, which shows only so many
# measurements later.
DOUBTED_SAMPLES = 3
# A changed load has put the hidden states' bound off before it is noticed. So that it is not taken
# for a breach of W, a surprise is judged from a bound that is so many times as wide.
HINDSIGHT = 3.0
# Over so many missed samples, the best guess is still better than taking the plant to be at rest.
LONGEST_SKIP = 10


class _Step(NamedTuple):
    """The arguments of `Bank.predict`."""

    action: Array
    action_radii: Array
    noise: Array


class SensedObserver(Observer):
    """Runs a bank for the active θ's ranges, and a Kalman filter.

    Until it has settled, a state that is not measured is taken to be within its limits. At a start,
    a motor's output may be anywhere within its input's, and so may a command that is on its way.

    Attributes:
        surprise: What the last measurement showed, if no bound held it.
        filter: The best guesses.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.is_settled = False
        self.continues = False
        self.surprise: Surprise | None = None
        self._problem = problem
        self._sensors = problem.derived(Sensors)
        self.filter = KalmanFilter(self._sensors)
        self._mpc = SensedMpc(problem)
        dynamics = self._sensors.dynamics
        first = np.array([dynamics.equations.low, dynamics.equations.high])
        self._first_ranges = dynamics.scaled_unknowns(first)
        self._ranges = self._first_ranges
        self._widest, self._any_input = _widest_boxes(self._sensors)
        self._box = self._widest
        self._bank = Bank(self._sensors, self._ranges, self._box)
        self._surprises = Surprises(self._sensors)
        # The step that the bank has taken since the last measurement, if any.
        self._step: _Step | None = None
        self._is_lost = False
        self._has_guess = False
        self._unknown_inputs = 0
        self._changing = 0
        self._doubted = 0

    def update(self, measured: Array, follows: bool) -> Array:
        """Narrow the bounds by a measurement, and return the best guess at the file's state."""
        sensors = self._sensors
        y = measured / sensors.scale
        step = None if self._is_lost else self._step
        self._step = None
        self._is_lost = False
        self.surprise = self._surprises.standing(y, continues=step is not None)
        self.continues = step is not None
        self._doubted = max(self._doubted - 1, 0) if follows else DOUBTED_SAMPLES
        if step is None:
            self._start(y)
        else:
            self._correct(y, step)

        most, least = self._box
        estimate = np.clip(self.filter.state, least, most)
        self.knowledge = Knowledge(
            measured=y,
            estimate=estimate,
            box=self._box if self.is_settled else None,
            load=self.filter.load,
            continues=self.continues,
        )
        state = self._own_state(estimate)
        is_exact = sensors.bounds == 0
        state[sensors.indices[is_exact]] = measured[is_exact]
        if self.is_settled:
            self.let_go()
        elif self.holding_target is None:
            self.holding_target = holding_of(self._problem).rest(state)[0]
        return state

    def assume(self, mpc: SensedMpc, fits: bool) -> None:
        """Take θ's W from the next step on, and its ranges too unless they have been ruled out."""
        theta = mpc.parameters
        ranges = self._first_ranges
        if fits:
            ranges = self._sensors.dynamics.scaled_unknowns(np.array([theta.low, theta.high]))
        is_new = not np.array_equal(ranges, self._ranges)
        is_within = (ranges[0] >= self._ranges[0]).all() and (ranges[1] <= self._ranges[1]).all()
        self._ranges = ranges
        self._mpc = mpc
        if is_new and not (is_within and self._bank.restrict(ranges)):
            self._reopen()

    def expect(self, action: Array) -> None:
        """Move the bounds and the best guess on by one sample."""
        dynamics = self._sensors.dynamics
        noise = self._mpc.inner.verifier.noise
        expected = action / dynamics.scale[dynamics.nx :]
        step = _Step(expected, np.zeros(dynamics.m), noise)
        if self._unknown_inputs:
            self._unknown_inputs -= 1
            most, least = self._any_input
            step = _Step((most + least) / 2, (most - least) / 2, noise)
        if self._changing:
            self._changing -= 1
            self._ranges = self._first_ranges
            self._reopen()
        with np.errstate(all="ignore"):
            self._bank.predict(*step)
            self.filter.predict(expected, step.action_radii, noise, self._ranges)
        self._step = step

    def expect_change(self, samples: int) -> None:
        """Rule out no value of the unknowns for so many samples."""
        self._changing = max(self._changing, samples)

    def forget(self) -> None:
        """Start again at the next measurement."""
        self._is_lost = True
        self._has_guess = False

    def skip(self, samples: int) -> None:
        """Start the bounds again, but carry the best guess over a short gap."""
        step = None if self._is_lost else self._step
        self.forget()
        if step is None or samples > LONGEST_SKIP:
            return
        with np.errstate(all="ignore"):
            for _ in range(samples):
                self.filter.predict(*step, self._ranges)
        self._has_guess = True

    def let_go(self) -> None:
        """Forget where the plant was being held."""
        self.holding_target = None

    def _start(self, y: Array) -> None:
        """Begin anew. Without a best guess, take the nearest rest, where most plants start."""
        sensors = self._sensors
        problem = self._problem
        self._restart_bounds(y)
        self._doubted = 0
        self._unknown_inputs = problem.delay
        if self._has_guess:
            self._has_guess = False
            self.filter.correct(y)
            return
        guess = problem.system.operating_point[: len(problem.states)].copy()
        guess[sensors.indices] = y * sensors.scale
        unknowns = sensors.dynamics.unknowns(self.filter.unknowns)
        rest, holding = holding_of(problem).rest(guess, unknowns)
        state = np.append(rest, holding[: sensors.motors])
        self._restart_filter(state / sensors.dynamics.scale[: len(state)])

    def _correct(self, y: Array, step: _Step) -> None:
        self.filter.correct(y)
        if not self._bank.is_finite:
            self._restart_bounds(y)
            return
        excess = self._bank.correct(y)
        if excess.any():
            self._start_over(y, step, excess)
            if self._doubted:
                # Samples may have been missed, so this says nothing of W, and the commands on
                # their way are not known.
                self.continues = False
                self._unknown_inputs = self._problem.delay
            return
        box_before = self._box
        self._box = _common(self._bank.box, self._measured_box(y, np.array([[np.inf], [-np.inf]])))
        if not self.is_settled:
            self._settle(box_before)

    def _start_over(self, y: Array, step: _Step, excess: Array) -> None:
        """Note a measurement that the bank did not hold, and trust nothing that came before."""
        hidden = self._sensors.hidden
        middle = self._box.mean(axis=0)
        before = self._box.copy()
        before[:, hidden] = (middle + HINDSIGHT * (self._box - middle))[:, hidden]
        everything = Bank(self._sensors, self._first_ranges, before)
        with np.errstate(all="ignore"):
            everything.predict(*step)
        self.surprise = self._surprises.judged(
            excess,
            beyond_all_ranges=everything.correct(y) if everything.is_finite else 0 * excess,
            has_learned=not np.array_equal(self._ranges, self._first_ranges),
        )
        if self.surprise.contradicts:
            self._ranges = self._first_ranges
        self._restart_bounds(y)
        self._restart_filter(self.filter.state)

    def _settle(self, box_before: Array) -> None:
        """Keep the hidden states' bound within their limits, and see whether it has settled."""
        hidden = self._sensors.hidden
        widths = np.subtract(*self._box)[hidden]
        if (widths > np.subtract(*self._widest)[hidden]).any():
            self._box[:, hidden] = _common(self._box, self._widest)[:, hidden]
            self._reopen()
            return
        is_shrinking = widths < STILL_SHRINKING * np.subtract(*box_before)[hidden]
        if not ((is_shrinking & (widths > NEGLIGIBLE)).any() or self._unknown_inputs):
            self.is_settled = self._bank.share_of_start <= SETTLED_SHARE

    def _restart_bounds(self, y: Array) -> None:
        self._box = self._measured_box(y, self._widest)
        self._reopen()
        self.is_settled = not (len(self._sensors.hidden) or self._problem.delay)

    def _restart_filter(self, state: Array) -> None:
        most, least = self._box
        self.filter.restart(np.clip(np.nan_to_num(state), least, most), (most - least) / 2)

    def _reopen(self) -> None:
        """Go on from the present box, with every value within the ranges possible again."""
        self._bank = Bank(self._sensors, self._ranges, self._box)

    def _measured_box(self, y: Array, others: Array) -> Array:
        """Return the box that a measurement gives, with the other states within `others`."""
        sensors = self._sensors
        box = np.array(np.broadcast_to(others, (2, sensors.dynamics.n)))
        box[:, sensors.indices] = y + sensors.bounds, y - sensors.bounds
        return box

    def _own_state(self, estimate: Array) -> Array:
        n = len(self._problem.states)
        return estimate[:n] * self._sensors.dynamics.scale[:n]


def _widest_boxes(sensors: Sensors) -> tuple[Array, Array]:
    """Return the greatest and the least s at a start, shape (2, n), and input, shape (2, m)."""
    dynamics = sensors.dynamics
    system = dynamics.problem.system
    n = dynamics.n
    nx = dynamics.nx
    open_sides = system.operating_point / dynamics.scale + [[OPEN_SIDE], [-OPEN_SIDE]]
    least, most = system.near_state_limits / dynamics.scale[:n]
    states = np.array([most, least])
    states = np.where(np.isfinite(states), states, open_sides[:, :n])
    inputs = dynamics.outer_bounds[:, nx : dynamics.nz]
    inputs = np.where(np.isfinite(inputs), inputs, open_sides[:, nx:])
    states[:, n - sensors.motors :] = inputs[:, : sensors.motors]
    return states, inputs


def _common(first: Array, second: Array) -> Array:
    """Return what two boxes share, or else what is between them."""
    ends = np.array([np.minimum(first[0], second[0]), np.maximum(first[1], second[1])])
    return np.sort(ends, axis=0)[::-1]

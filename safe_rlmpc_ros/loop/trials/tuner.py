"""The learner's part in learning a true cost: which tuning each episode is driven with."""

from collections import deque
from collections.abc import Generator, Iterator
from itertools import islice, repeat

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.learning.estimator import Estimator
from safe_rlmpc_ros.loop.protocol.messages import Status
from safe_rlmpc_ros.loop.protocol.tick import Tick
from safe_rlmpc_ros.loop.trials.axes import Axes, TuningCoordinates, aim_axes, weight_axes
from safe_rlmpc_ros.loop.trials.episodes import Activity, Episode, Episodes
from safe_rlmpc_ros.loop.trials.judge import CLEAR, FEWEST_EPISODES, MOST_EPISODES, compare
from safe_rlmpc_ros.loop.trials.replay import replayed_aim
from safe_rlmpc_ros.loop.trials.surrogate import Surrogate, ring
from safe_rlmpc_ros.loop.window import TransitionWindow
from safe_rlmpc_ros.mpc.base import Mpc
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.tuning import Tuning
from safe_rlmpc_ros.problem.schema import Problem

EPISODES_KEPT = 120
# Episodes with the parent before a search, and observed ones between two looks at them.
BASELINE = 4
OBSERVED_PER_STEP = 10
# In steps of the axes. A ring is probed only if those before it have shown no effect.
RESTING_RINGS = (1.5, 4.0, 10.0)
RESTING_RADIUS = 5.0
RADIUS = 1.8
# The most probes of one search: so many, and so many more for each leading axis.
PROBES = 20
PROBES_PER_AXIS = 12
# Moves are slow to come. So the best so far is tried after so many probes, and the search goes on.
ROUND = 14
# Probes around the best aim once none promises a gain. They average the readings' noise.
REFINING_PROBES = 10
# In standard errors and as a share of the cost: a change that sets off a new search.
CHANGED = 5.0
CHANGED_SHARE = 0.05

# Yields what to drive the next episode with, or `None` to leave that to the supervisor.
Script = Iterator[Tuning | None]
# A script that ends by saying whether its step was kept.
Trial = Generator[Tuning | None, None, bool]


class Tuner:
    """Searches the aim and the weights in turn, and then rests until the task or its cost changes.

    Args:
        problem: The plant.
        seed: For the probes.
        estimator: Gives the steps' directions, in place of the built-in search.

    Attributes:
        stage: What it is doing, in words.
    """

    def __init__(self, problem: Problem, seed: int, estimator: Estimator | None) -> None:
        self._problem = problem
        self._estimator = estimator
        self._generator = np.random.default_rng([seed, 3])
        self._cutter = Episodes(problem)
        self._episodes = deque[Episode](maxlen=EPISODES_KEPT)
        self._transitions = TransitionWindow(problem, problem.learning.batch)
        self._gradients: deque[Array] = deque(maxlen=EPISODES_KEPT)
        self._script: Script = iter(())
        self._is_due = self._was_handing_over = False
        self._ticks = 0
        self.stage = "measuring"

    def add(self, tick: Tick, status: Status, mpc: Mpc) -> None:
        """Take in a sample, with the controller's latest status and its MPC."""
        self._status = status
        self._mpc = mpc
        episode = self._cutter.add(tick, status.parameters.tuning(self._problem))
        is_idle = status.orders.paused or status.orders.proven is None or tick.driver == "none"
        if is_idle:
            self._episodes.clear()
        elif episode is not None:
            if not (self._episodes and episode.is_like(self._episodes[-1])):
                self._episodes.clear()
                self._script = self._run(episode)
            self._episodes.append(episode)
        is_moving = bool(self._episodes) and self._episodes[-1].activity is Activity.MOVING
        if is_idle or is_moving or not self._episodes:
            is_new = self._cutter.is_handing_over and not self._was_handing_over
            self._is_due = is_moving and self._cutter.is_handing_over and (self._is_due or is_new)
        else:
            self._is_due |= episode is not None
        self._was_handing_over = self._cutter.is_handing_over
        if self._estimator is not None and self._episodes:
            self._consult(self._estimator, tick)

    def next_trial(self) -> Parameters | None:
        """Return the parameters to switch to now, if it is time for others."""
        if not self._is_due:
            return None
        self._is_due, tuning = False, next(self._script, None)
        if tuning is None or tuning == self._active:
            return None
        return self._realised(tuning)

    @property
    def _active(self) -> Tuning:
        return self._status.parameters.tuning(self._problem)

    @property
    def _proven(self) -> Tuning:
        return self._status.orders.proven or self._active

    def _run(self, first: Episode) -> Script:
        activity = first.activity
        problem = self._problem
        aim = aim_axes(problem, None if activity is Activity.MOVING else first.targets[-1])
        weights = weight_axes(problem)
        order = {Activity.RESTING: [aim, weights], Activity.MOVING: [weights, aim]}
        if self._estimator is not None:
            yield from self._follow_estimator()
        while True:
            for axes in order.get(activity, [aim]):
                if (axes.upper > axes.lower).any():
                    yield from self._improve(axes, activity)
            yield from self._rest(activity)

    def _improve(self, axes: Axes, activity: Activity) -> Script:
        yield from self._measure(activity)
        if axes.is_aim and self._problem.cost.expression is not None:
            yield from self._replay(axes, activity)
            return
        refused = list[Array]()
        if activity is not Activity.OBSERVED:
            yield from self._explore(axes, activity, refused)
        yield from self._try_best(axes, refused)

    def _try_best(self, axes: Axes, refused: list[Array]) -> Trial:
        parent = self._proven
        surrogate = Surrogate(axes, parent, self._episodes)
        best = surrogate.best(refused, self._generator, 1.0)
        return surrogate.is_gain(best) and (yield from self._try(axes.moved(parent, best)))

    def _measure(self, activity: Activity) -> Script:
        """Drive with the proven tuning until there is enough of it to compare others with."""
        self.stage = "measuring"
        if activity is Activity.OBSERVED:
            yield from [None] * OBSERVED_PER_STEP
            return
        while sum(each.tuning == self._proven for each in self._episodes) < BASELINE - 1:
            yield self._proven

    def _explore(self, axes: Axes, activity: Activity, refused: list[Array]) -> Script:
        parent = self._proven
        is_resting = activity is Activity.RESTING
        is_wide = is_resting and axes.is_aim
        for radius in RESTING_RINGS if is_wide else RESTING_RINGS[:1]:
            for point in ring(axes, axes.place(parent), radius):
                yield from self._probe(axes, point, refused)
            if Surrogate(axes, parent, self._episodes).shows_effect:
                break
        else:
            # Moves differ, so their first probes say too little to give up on.
            if is_resting or axes.is_aim:
                return
        hopeless = 0
        patience = axes.leading + (REFINING_PROBES if is_wide else 1)
        radius = RESTING_RADIUS if is_wide else RADIUS
        for count in range(1, PROBES + PROBES_PER_AXIS * axes.leading):
            if not (is_resting or count % ROUND) and (yield from self._try_best(axes, refused)):
                radius = 0.7 * RADIUS
                yield from self._measure(activity)
            surrogate = Surrogate(axes, parent, self._episodes)
            pending = None if is_resting else axes.place(self._active)
            z = surrogate.next_probe(radius, refused, self._generator, pending)
            hopeless = hopeless + (z is None)
            if hopeless > patience:
                break
            if z is None:
                z = surrogate.best(refused, self._generator, 1.0)
                z = np.clip(z + self._generator.normal(0, 0.7, axes.size), axes.lower, axes.upper)
            yield from self._probe(axes, z, refused)

    def _probe(self, axes: Axes, z: Array, refused: list[Array]) -> Script:
        self.stage = f"probing the {'aim' if axes.is_aim else 'weights'}"
        if self._realised(tuning := axes.moved(self._proven, z)) is None:
            refused.append(z)
            return
        yield tuning

    def _replay(self, axes: Axes, activity: Activity) -> Script:
        radius = float((axes.upper - axes.lower).max())
        refusals = 0
        for _ in range(MOST_EPISODES):
            parent = self._proven
            seen = [
                e for e in self._episodes if e.tuning == parent or activity is Activity.OBSERVED
            ]
            z = replayed_aim(self._mpc, axes, seen[-MOST_EPISODES:], radius, self._generator)
            if z is None:
                break
            if not (yield from self._try(axes.moved(parent, z))):
                radius = np.abs(z - axes.place(parent)).max() / 3
                refusals = refusals + 1
                if refusals > 1:
                    break
            yield from self._measure(activity)

    def _try(self, step: Tuning) -> Trial:
        """Say whether the supervisor keeps `step`. One that plainly gained gets a second trial."""
        if (yield from self._trial(step)):
            return True
        trial, parent = (
            [each for each in self._episodes if each.tuning == tuning]
            for tuning in (step, self._proven)
        )
        found = compare(trial, parent) if len(trial) >= FEWEST_EPISODES else None
        if found is None or found.difference >= -CLEAR * found.error:
            return False
        # A supervisor that started late has not seen the parent.
        yield from [self._proven] * BASELINE
        return (yield from self._trial(step))

    def _trial(self, step: Tuning) -> Trial:
        """Stay with `step` until the supervisor has judged it, and say whether it was kept."""
        self.stage = "trying a step"
        parent = self._proven
        yield step
        for _ in range(2 * MOST_EPISODES):
            if self._active == self._proven:
                break
            yield None
        return self._proven != parent

    def _rest(self, activity: Activity) -> Script:
        """Drive with the proven tuning for as long as it costs what it did."""
        if activity is Activity.OBSERVED:
            return
        self.stage = "resting"
        usual = list[Episode]()
        while True:
            yield self._proven
            recent = list(islice(reversed(self._episodes), MOST_EPISODES))
            if any(each.tuning != self._proven for each in recent):
                continue
            usual = usual or recent
            if set(usual).isdisjoint(recent) and (change := compare(recent, usual)):
                level = abs(np.mean([each.cost for each in usual]))
                if abs(change.difference) > CHANGED * change.error + CHANGED_SHARE * level:
                    self._episodes = deque(reversed(recent[: BASELINE - 1]), EPISODES_KEPT)
                    return

    def _follow_estimator(self) -> Script:
        length = 2.0
        patience = 0
        while True:
            self._gradients.clear()
            yield from self._measure(self._episodes[-1].activity)
            yield from repeat(self._proven, 1 + patience)
            gradient = np.sum(self._gradients, axis=0)
            if not np.any(gradient):
                continue
            step = self._coordinates().tuning(-length * gradient / np.linalg.norm(gradient))
            if (yield from self._try(step)):
                length = min(1.5 * length, RESTING_RADIUS)
                patience = 0
            else:
                length = max(length / 2, 0.1)
                patience = 2 * patience + 1

    def _consult(self, estimator: Estimator, tick: Tick) -> None:
        """Show the estimator each batch, and keep its advice on the proven tuning."""
        self._transitions.on_status(self._status)
        self._ticks += self._transitions.add(tick)
        if self._ticks < self._problem.learning.batch:
            return
        self._ticks, batch, coordinates = (
            0,
            self._transitions.batch(self._status),
            self._coordinates(),
        )
        if batch is None or (estimate := estimator.estimate(coordinates, batch)) is None:
            return
        gradient = estimate.checked_gradient(coordinates.size)
        if self._active == self._proven and np.isfinite(gradient).all():
            self._gradients.append(gradient)

    def _coordinates(self) -> TuningCoordinates:
        last = self._episodes[-1]
        target = None if last.activity is Activity.MOVING else last.targets[-1]
        return TuningCoordinates(self._mpc, target)

    def _realised(self, tuning: Tuning) -> Parameters | None:
        """Return the active parameters with `tuning`, unless the supervisor would refuse them."""
        family = family_of(self._problem)
        try:
            theta = self._status.retuned(tuning, self._problem)
            evidence = self._status.evidence
            target = self._status.served.state
            family.learning.require_no_worse(family.build(theta), self._mpc, evidence, target)
        except ParameterError:
            return None
        return theta

"""The learner's part in learning a true cost: which tuning each episode is driven with."""

from collections import deque
from collections.abc import Generator, Iterator, Sequence
from itertools import islice, repeat

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.learning.estimator import Estimator
from safe_rlmpc_ros.loop.protocol.messages import Status
from safe_rlmpc_ros.loop.protocol.tick import Tick
from safe_rlmpc_ros.loop.trials.axes import Axes, TuningCoordinates, aim_axes, weight_axes
from safe_rlmpc_ros.loop.trials.episodes import Activity, Episode, Episodes
from safe_rlmpc_ros.loop.trials.judge import DECISIVE, MAX_EPISODES, MIN_EPISODES, compare
from safe_rlmpc_ros.loop.trials.replay import replayed_aim
from safe_rlmpc_ros.loop.trials.surrogate import Surrogate, axis_probes
from safe_rlmpc_ros.loop.window import TransitionWindow
from safe_rlmpc_ros.mpc.base import Mpc
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.tuning import Tuning
from safe_rlmpc_ros.problem.schema import Problem

EPISODES_KEPT = 120
# How many episodes with the parent a search starts from.
BASELINE_EPISODES = 4
# While another controller drives, how many episodes pass between two searches.
OBSERVED_PER_STEP = 10
# The distances of the first probes, in steps of the axes. Each is tried only if those before it
# have shown no effect.
PROBE_RADII = (1.5, 4.0, 10.0)
# How far from the best z the later probes go: for the aim at rest, and otherwise.
RESTING_RADIUS = 5.0
RADIUS = 1.8
# The most probes of one search: so many, and so many more for each leading axis.
PROBES = 20
PROBES_PER_AXIS = 12
# Moves are slow to come. So the best so far is tried after so many probes, and the search goes on.
PROBES_PER_ROUND = 14
# Probes around the best aim once none promises a gain. They average the readings' noise.
REFINING_PROBES = 10
# A new search starts if the cost changes by this many standard errors, plus this share of itself.
CHANGED = 5.0
CHANGED_SHARE = 0.05

# The search is written as generators, which are resumed once an episode. A script yields what to
# drive the next episode with, or `None` to leave that to the supervisor.
Script = Iterator[Tuning | None]
# A script that ends by saying whether its step was kept.
Trial = Generator[Tuning | None, None, bool]


class Tuner:
    """Searches the aim and the weights in turn, and then rests until the task or its cost changes.

    Args:
        problem: The plant.
        seed: The seed of the random probes.
        estimator: A user's source of directions to step in, in place of the built-in search.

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
        self._is_due = False
        self._was_handing_over = False
        self._transitions_in_batch = 0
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
        self._note_whether_due(has_ended=episode is not None)
        if self._estimator is not None and self._episodes:
            self._consult(self._estimator, tick)

    def next_trial(self) -> Parameters | None:
        """Return the parameters to switch to now, if it is time for others."""
        if not self._is_due:
            return None
        self._is_due = False
        tuning = next(self._script, None)
        if tuning is None or tuning == self._active:
            return None
        return self._parameters_with(tuning)

    def _note_whether_due(self, has_ended: bool) -> None:
        """The next tuning is due once near the end of each move, or else when an episode ends."""
        is_handing_over = self._cutter.is_handing_over
        if not self._episodes:
            self._is_due = False
        elif self._episodes[-1].activity is Activity.MOVING:
            self._is_due = is_handing_over and (self._is_due or not self._was_handing_over)
        elif has_ended:
            self._is_due = True
        self._was_handing_over = is_handing_over

    @property
    def _active(self) -> Tuning:
        return self._status.parameters.tuning(self._problem)

    @property
    def _proven(self) -> Tuning:
        return self._status.orders.proven or self._active

    def _run(self, first: Episode) -> Script:
        """Search and rest in turn, for as long as the plant does what it did in `first`."""
        activity = first.activity
        problem = self._problem
        aim = aim_axes(problem, None if activity is Activity.MOVING else first.targets[-1])
        weights = weight_axes(problem)
        order = {
            Activity.RESTING: [aim, weights],
            Activity.MOVING: [weights, aim],
            Activity.OBSERVED: [aim],
        }
        if self._estimator is not None:
            yield from self._follow_estimator()
        while True:
            for axes in order[activity]:
                if (axes.upper > axes.lower).any():
                    yield from self._improve(axes, activity)
            yield from self._rest(activity)

    def _improve(self, axes: Axes, activity: Activity) -> Script:
        """Search along `axes`, and put the best tuning that is found on trial."""
        yield from self._measure(activity)
        if axes.is_aim and self._problem.cost.expression is not None:
            yield from self._replay(axes, activity)
            return
        refused: list[Array] = []
        if activity is not Activity.OBSERVED:
            yield from self._explore(axes, activity, refused)
        yield from self._try_best(axes, refused)

    def _try_best(self, axes: Axes, refused: list[Array]) -> Trial:
        """Put the surrogate's best tuning on trial, if that is likely to beat the proven one."""
        parent = self._proven
        surrogate = Surrogate(axes, parent, self._episodes)
        best = surrogate.best(refused, self._generator, radius=1.0)
        if not surrogate.is_gain(best):
            return False
        return (yield from self._try_step(axes.moved(parent, best)))

    def _measure(self, activity: Activity) -> Script:
        """Drive with the proven tuning until there is enough of it to compare others with."""
        self.stage = "measuring"
        if activity is Activity.OBSERVED:
            yield from [None] * OBSERVED_PER_STEP
            return
        while len(self._episodes_with(self._proven)) < BASELINE_EPISODES - 1:
            yield self._proven

    def _explore(self, axes: Axes, activity: Activity, refused: list[Array]) -> Script:
        """Probe along each leading axis, and then by Bayesian optimisation."""
        parent = self._proven
        is_resting = activity is Activity.RESTING
        is_wide = is_resting and axes.is_aim
        radii = PROBE_RADII if is_wide else PROBE_RADII[:1]
        has_effect = yield from self._probe_axes(axes, radii, refused)
        # Moves differ, so the weights' first probes say too little to give up on.
        if not has_effect and (is_resting or axes.is_aim):
            return
        unpromising = 0
        patience = axes.leading + (REFINING_PROBES if is_wide else 1)
        radius = RESTING_RADIUS if is_wide else RADIUS
        for count in range(1, PROBES + PROBES_PER_AXIS * axes.leading):
            if not is_resting and count % PROBES_PER_ROUND == 0:
                is_kept = yield from self._try_best(axes, refused)
                if is_kept:
                    radius = 0.7 * RADIUS
                    yield from self._measure(activity)
            surrogate = Surrogate(axes, parent, self._episodes)
            pending = None if is_resting else axes.position(self._active)
            z = surrogate.next_probe(radius, refused, self._generator, pending)
            if z is None:
                unpromising += 1
                if unpromising > patience:
                    break
                z = surrogate.best(refused, self._generator, radius=1.0)
                z = np.clip(z + self._generator.normal(0, 0.7, axes.size), axes.lower, axes.upper)
            yield from self._probe(axes, z, refused)

    def _probe_axes(
        self, axes: Axes, radii: Sequence[float], refused: list[Array]
    ) -> Generator[Tuning | None, None, bool]:
        """Probe at each radius in turn until the cost responds, and say whether it did."""
        parent = self._proven
        for radius in radii:
            for point in axis_probes(axes, axes.position(parent), radius):
                yield from self._probe(axes, point, refused)
            if Surrogate(axes, parent, self._episodes).shows_effect:
                return True
        return False

    def _probe(self, axes: Axes, z: Array, refused: list[Array]) -> Script:
        """Drive one episode at z, or add z to `refused` if the supervisor would refuse it."""
        self.stage = f"probing the {'aim' if axes.is_aim else 'weights'}"
        tuning = axes.moved(self._proven, z)
        if self._parameters_with(tuning) is None:
            refused.append(z)
            return
        yield tuning

    def _replay(self, axes: Axes, activity: Activity) -> Script:
        """Find the aim from recorded samples alone, which needs the cost as an expression."""
        radius = float((axes.upper - axes.lower).max())
        refusals = 0
        for _ in range(MAX_EPISODES):
            parent = self._proven
            seen = (
                list(self._episodes)
                if activity is Activity.OBSERVED
                else self._episodes_with(parent)
            )
            z = replayed_aim(self._mpc, axes, seen[-MAX_EPISODES:], radius, self._generator)
            if z is None:
                break
            is_kept = yield from self._try_step(axes.moved(parent, z))
            if not is_kept:
                radius = np.abs(z - axes.position(parent)).max() / 3
                refusals += 1
                if refusals > 1:
                    break
            yield from self._measure(activity)

    def _try_step(self, step: Tuning) -> Trial:
        """Say whether the supervisor keeps `step`. One that plainly gained gets a second trial."""
        if (yield from self._trial(step)):
            return True
        trial = self._episodes_with(step)
        if len(trial) < MIN_EPISODES:
            return False
        found = compare(trial, self._episodes_with(self._proven))
        if found is None or found.difference >= -DECISIVE * found.error:
            return False
        # A supervisor that started late has not seen the parent.
        yield from [self._proven] * BASELINE_EPISODES
        return (yield from self._trial(step))

    def _trial(self, step: Tuning) -> Trial:
        """Stay with `step` until the supervisor has judged it, and say whether it was kept."""
        self.stage = "trying a step"
        parent = self._proven
        yield step
        for _ in range(2 * MAX_EPISODES):
            if self._active == self._proven:
                break
            yield None
        return self._proven != parent

    def _rest(self, activity: Activity) -> Script:
        """Drive with the proven tuning for as long as it costs what it did."""
        if activity is Activity.OBSERVED:
            return
        self.stage = "resting"
        usual: list[Episode] = []
        while True:
            yield self._proven
            recent = list(islice(reversed(self._episodes), MAX_EPISODES))
            if any(each.tuning != self._proven for each in recent):
                continue
            usual = usual or recent
            change = compare(recent, usual) if set(usual).isdisjoint(recent) else None
            if change is None:
                continue
            level = abs(np.mean([each.cost for each in usual]))
            if abs(change.difference) > CHANGED * change.error + CHANGED_SHARE * level:
                self._episodes = deque(
                    reversed(recent[: BASELINE_EPISODES - 1]), maxlen=EPISODES_KEPT
                )
                return

    def _follow_estimator(self) -> Script:
        """Step against the estimator's gradient: further after a success, less after a failure."""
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
            if (yield from self._try_step(step)):
                length = min(1.5 * length, RESTING_RADIUS)
                patience = 0
            else:
                length = max(length / 2, 0.1)
                patience = 2 * patience + 1

    def _consult(self, estimator: Estimator, tick: Tick) -> None:
        """Show the estimator each batch, and keep its advice on the proven tuning."""
        self._transitions.on_status(self._status)
        self._transitions_in_batch += self._transitions.add(tick)
        if self._transitions_in_batch < self._problem.learning.batch:
            return
        self._transitions_in_batch = 0
        batch = self._transitions.batch(self._status)
        if batch is None:
            return
        coordinates = self._coordinates()
        estimate = estimator.estimate(coordinates, batch)
        if estimate is None:
            return
        gradient = estimate.checked_gradient(coordinates.size)
        if self._active == self._proven and np.isfinite(gradient).all():
            self._gradients.append(gradient)

    def _episodes_with(self, tuning: Tuning) -> list[Episode]:
        """Return the episodes that were driven with `tuning`."""
        return [each for each in self._episodes if each.tuning == tuning]

    def _coordinates(self) -> TuningCoordinates:
        last = self._episodes[-1]
        target = None if last.activity is Activity.MOVING else last.targets[-1]
        return TuningCoordinates(self._mpc, target)

    def _parameters_with(self, tuning: Tuning) -> Parameters | None:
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

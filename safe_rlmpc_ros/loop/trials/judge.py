"""The supervisor's comparison of a tuning with its parent, on the cost that each really had."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.protocol.tick import Tick
from safe_rlmpc_ros.loop.trials.episodes import Activity, Episode, Episodes
from safe_rlmpc_ros.mpc.tuning import Tuning
from safe_rlmpc_ros.problem.schema import Problem

# A tuning that stays for fewer episodes is a probe, which the learner ends itself.
MIN_EPISODES = 3
# A trial ends after this many episodes at the latest.
MAX_EPISODES = 8
# A difference of this many standard errors ends a trial early.
DECISIVE = 3.0
# A tuning is kept if it has lowered the cost by this many standard errors when its trial ends.
SUFFICIENT = 1.0
EPISODES_KEPT = 200
# Contexts that are no further apart are the same.
SAME_CONTEXT = 0.02
# The degrees of freedom that a regression must leave, for its error to be believed.
MIN_DEGREES_OF_FREEDOM = 5


@dataclass(frozen=True)
class Comparison:
    """How much more a sample costs than with the parent, and the standard error of that."""

    difference: float
    error: float

    def __str__(self) -> str:
        return f"{self.difference:+.3g} ± {self.error:.2g}"


def compare(trial: Sequence[Episode], parent: Sequence[Episode]) -> Comparison | None:
    """Return how the trial's cost differs from the parent's, or `None` if no episodes are alike.

    Like is compared with like, so that the variety of a task does not count as noise.
    """
    peers = [each for each in parent if each.is_like(trial[-1])]
    if not peers or not all(each.is_like(trial[-1]) for each in trial):
        return None
    distances = cdist([each.context for each in trial], [each.context for each in peers])
    if trial[-1].activity is Activity.MOVING and distances.min(axis=1).max() > SAME_CONTEXT:
        return _regressed(trial, peers)
    return _paired(trial, peers, distances)


def _regressed(trial: Sequence[Episode], parent: Sequence[Episode]) -> Comparison:
    """Compare moves that do not repeat, by an analysis of covariance."""
    both = [*trial, *parent]
    design = np.array([[each in trial, 1.0, *each.trends] for each in both])
    design[:, 2:] /= np.maximum(np.abs(design[:, 2:]).max(axis=0), 1e-300)
    costs = np.array([each.cost for each in both])
    inverse = np.linalg.pinv(design, 1e-6)
    fit = inverse @ costs
    freedom = len(both) - round(np.trace(inverse @ design))
    # If the moves alone tell the two groups apart, nothing can be put down to the tuning.
    if freedom < MIN_DEGREES_OF_FREEDOM or inverse[0] @ design[:, 0] < 0.999:
        return Comparison(float(fit[0]), np.inf)
    deviation = np.linalg.norm(costs - design @ fit) / np.sqrt(freedom)
    return Comparison(float(fit[0]), float(deviation * np.linalg.norm(inverse[0])))


def _paired(trial: Sequence[Episode], parent: Sequence[Episode], distances: Array) -> Comparison:
    """Compare each episode with the parent's latest episodes in the nearest context."""
    differences = []
    used: set[Episode] = set()
    # The variance is pooled over the differences and each group of the parent's episodes.
    squares = 0.0
    freedom = len(trial) - 1
    for episode, row in zip(trial, distances, strict=True):
        nearest = [
            parent[i] for i in np.flatnonzero(row <= row.min() + SAME_CONTEXT)[-MAX_EPISODES:]
        ]
        costs = np.array([each.cost for each in nearest])
        differences.append(episode.cost - costs.mean())
        if used.isdisjoint(nearest):
            squares += len(costs) * costs.var()
            freedom += len(costs) - 1
        used.update(nearest)
    variance = (squares + len(trial) * np.var(differences)) / max(freedom, 1)
    variance = max(variance, np.mean([each.error**2 for each in trial]))
    difference = np.average(differences, weights=[each.length for each in trial])
    error = np.sqrt(variance * (1 / len(trial) + 1 / len(used)))
    return Comparison(float(difference), float(error))


class Judge:
    """Decides whether a tuning on trial stays. It stays only if it has shown a lower cost.

    Attributes:
        last: The comparison that ended the last trial, if it had a parent to be compared with.
    """

    def __init__(self, problem: Problem) -> None:
        self._episodes = Episodes(problem)
        self._scale = problem.system.scale[: len(problem.states)]
        self._observed: deque[Episode] = deque(maxlen=EPISODES_KEPT)
        self._parent: deque[Episode] = deque(maxlen=EPISODES_KEPT)
        self._trial: list[Episode] = []
        self.last: Comparison | None = None

    def add(self, tick: Tick, active: Tuning, proven: Tuning) -> bool | None:
        """Take in a sample. At the end of a trial, say whether `active` is the better tuning."""
        episode = self._episodes.add(tick, active)
        if episode is None:
            return None
        if episode.activity is Activity.OBSERVED:
            self._observed.append(episode)
            return None if active == proven else self._judge_observed(active, proven)
        if episode.tuning == proven:
            self._parent.append(episode)
            self._trial = []
            return None
        self._trial = [each for each in self._trial if each.tuning == episode.tuning]
        self._trial.append(episode)
        if episode.tuning != active or len(self._trial) < MIN_EPISODES:
            return None
        comparison = compare(self._trial, [each for each in self._parent if each.tuning == proven])
        is_undecided = (
            comparison is not None and abs(comparison.difference) <= DECISIVE * comparison.error
        )
        if is_undecided and len(self._trial) < MAX_EPISODES:
            return None
        trial = self._trial
        self._trial = []
        is_better = self._decide(comparison)
        if is_better:
            self._parent.extend(trial)
        return is_better

    def _judge_observed(self, active: Tuning, proven: Tuning) -> bool:
        """Where another controller drives, compare the episodes that came nearest to each aim."""

        def nearest(tuning: Tuning) -> list[Episode]:
            def distance(episode: Episode) -> float:
                miss = (episode.tuning.aim_offset - tuning.aim_offset) / self._scale
                return float(np.linalg.norm(miss) + episode.context[0])

            return sorted(self._observed, key=distance)[: MIN_EPISODES + 1]

        return self._decide(compare(nearest(active), nearest(proven)))

    def _decide(self, comparison: Comparison | None) -> bool:
        self.last = comparison
        return comparison is not None and comparison.difference < -SUFFICIENT * comparison.error

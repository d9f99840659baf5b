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
FEWEST_EPISODES = 3
MOST_EPISODES = 8
# In standard errors: a difference that ends a trial early, and the gain that keeps it at the last.
CLEAR = 3.0
ENOUGH = 1.0
RECORD = 200
# Contexts that are no further apart are the same.
SAME = 0.02
# The degrees of freedom that a regression must leave, for its error to be believed.
LEAST_FREEDOM = 5


@dataclass(frozen=True)
class Comparison:
    """How much more a sample costs than with the parent, and the standard error of that."""

    difference: float
    error: float

    def __str__(self) -> str:
        return f"{self.difference:+.3g} ± {self.error:.2g}"


def compare(trial: Sequence[Episode], parent: Sequence[Episode]) -> Comparison | None:
    """Compare like with like, so that a task's variety is no noise. `None` if nothing is alike."""
    peers = [each for each in parent if each.is_like(trial[-1])]
    if not peers or not all(each.is_like(trial[-1]) for each in trial):
        return None
    distances = cdist([each.context for each in trial], [each.context for each in peers])
    if trial[-1].activity is Activity.MOVING and distances.min(axis=1).max() > SAME:
        return _regressed(trial, peers)
    return _paired(trial, peers, distances)


def _regressed(trial: Sequence[Episode], parent: Sequence[Episode]) -> Comparison:
    """Analysis of covariance, for moves that do not repeat."""
    both = [*trial, *parent]
    design = np.array([[each in trial, 1.0, *each.demand] for each in both])
    design[:, 2:] /= np.maximum(np.abs(design[:, 2:]).max(axis=0), 1e-300)
    costs = np.array([each.cost for each in both])
    inverse = np.linalg.pinv(design, 1e-6)
    fit = inverse @ costs
    freedom = len(both) - round(np.trace(inverse @ design))
    # If the moves alone tell the two groups apart, nothing can be put down to the tuning.
    if freedom < LEAST_FREEDOM or inverse[0] @ design[:, 0] < 0.999:
        return Comparison(float(fit[0]), np.inf)
    deviation = np.linalg.norm(costs - design @ fit) / np.sqrt(freedom)
    return Comparison(float(fit[0]), float(deviation * np.linalg.norm(inverse[0])))


def _paired(trial: Sequence[Episode], parent: Sequence[Episode], distances: Array) -> Comparison:
    """Set each episode against the parent's latest of the nearest context."""
    differences = []
    used = set[Episode]()
    squares = 0.0
    freedom = len(trial) - 1
    for episode, row in zip(trial, distances, strict=True):
        nearest = [parent[i] for i in np.flatnonzero(row <= row.min() + SAME)[-MOST_EPISODES:]]
        costs = np.array([each.cost for each in nearest])
        differences.append(episode.cost - costs.mean())
        if used.isdisjoint(nearest):
            squares = squares + len(costs) * costs.var()
            freedom = freedom + len(costs) - 1
        used.update(nearest)
    variance = (squares + len(trial) * np.var(differences)) / max(freedom, 1)
    variance = max(variance, np.mean([each.error**2 for each in trial]))
    difference = np.average(differences, weights=[each.length for each in trial])
    return Comparison(
        float(difference), float(np.sqrt(variance * (1 / len(trial) + 1 / len(used))))
    )


class Judge:
    """The burden of proof is on the step.

    Attributes:
        last: The comparison that ended the last trial, if it had a parent to be compared with.
    """

    def __init__(self, problem: Problem) -> None:
        self._episodes = Episodes(problem)
        self._scale = problem.system.scale[: len(problem.states)]
        self._record: deque[Episode] = deque(maxlen=RECORD)
        self._parent: deque[Episode] = deque(maxlen=RECORD)
        self._trial: list[Episode] = []
        self.last: Comparison | None = None

    def add(self, tick: Tick, active: Tuning, proven: Tuning) -> bool | None:
        """Take in a sample. At the end of a trial, say whether `active` is the better tuning."""
        episode = self._episodes.add(tick, active)
        if episode is None:
            return None
        if episode.activity is Activity.OBSERVED:
            self._record.append(episode)
            return None if active == proven else self._by_place(active, proven)
        if episode.tuning == proven:
            self._parent.append(episode)
            self._trial = []
            return None
        self._trial = [*(each for each in self._trial if each.tuning == episode.tuning), episode]
        if episode.tuning != active or len(self._trial) < FEWEST_EPISODES:
            return None
        found = compare(self._trial, [each for each in self._parent if each.tuning == proven])
        is_open = found is not None and abs(found.difference) <= CLEAR * found.error
        if is_open and len(self._trial) < MOST_EPISODES:
            return None
        trial = self._trial
        self._trial = []
        is_better = self._decide(found)
        if is_better:
            self._parent.extend(trial)
        return is_better

    def _by_place(self, active: Tuning, proven: Tuning) -> bool:
        """Where another controller drives, compare the episodes that came nearest to each aim."""

        def nearest(tuning: Tuning) -> list[Episode]:
            def distance(episode: Episode) -> float:
                miss = (episode.tuning.aim_offset - tuning.aim_offset) / self._scale
                return float(np.linalg.norm(miss) + episode.context[0])

            return sorted(self._record, key=distance)[: FEWEST_EPISODES + 1]

        return self._decide(compare(nearest(active), nearest(proven)))

    def _decide(self, found: Comparison | None) -> bool:
        self.last = found
        return found is not None and found.difference < -ENOUGH * found.error

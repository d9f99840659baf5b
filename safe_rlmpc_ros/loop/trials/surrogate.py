"""Bayesian optimisation along some axes: which tuning to probe next, and when to stop."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial.distance import cdist

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.learning.gaussian_process import GaussianProcess
from safe_rlmpc_ros.loop.trials.axes import Axes
from safe_rlmpc_ros.loop.trials.episodes import Activity, Episode
from safe_rlmpc_ros.mpc.tuning import Tuning

CANDIDATES = 600  # random points, among which the next probe is chosen
# The upper confidence bound on a gain lies this many standard deviations above its mean.
OPTIMISM = 1.5
# A gain of this many standard deviations is taken to be real.
SIGNIFICANT = 3.0
# Probing stops once no upper bound exceeds these shares of the gain so far and of the noise.
ENOUGH_OF_GAIN = 0.02
ENOUGH_OF_NOISE = 0.25
# So many of the latest episodes stand for the task, over which the cost is averaged.
TASK_EPISODES = 24


class Surrogate:
    """What the episodes so far say about the tunings that `axes` lead to from `parent`."""

    def __init__(self, axes: Axes, parent: Tuning, episodes: Sequence[Episode]) -> None:
        self._axes = axes
        self._start = axes.position(parent)
        seen = [each for each in episodes if axes.connects(parent, each.tuning)]
        self._points = np.array([axes.position(each.tuning) for each in seen])
        contexts = np.array([each.context for each in seen])
        costs, errors = np.transpose([(each.cost, each.error) for each in seen])
        at_parent = [each.cost for each in seen if each.tuning == parent]
        usual = np.quantile(costs, 0.9 if seen[-1].activity is Activity.MOVING else 0.6)
        costs, slopes = _compressed(costs, max([usual, *at_parent]))
        shares = np.array([float(each.length) for each in seen])
        shares[:-TASK_EPISODES] = 0.0
        if seen[-1].activity is Activity.OBSERVED:
            shares = np.eye(len(seen))[contexts.argmin()]
        self._model = GaussianProcess(
            points=self._points,
            contexts=contexts,
            trends=np.array([each.trends for each in seen]),
            costs=costs,
            errors=errors * slopes,
            shares=shares / shares.sum(),
        )
        self._gains, self._deviations = self._model.gain(self._points, self._start)

    @property
    def shows_effect(self) -> bool:
        """Whether some probe has cost significantly more or less than the parent."""
        return bool((np.abs(self._gains) > SIGNIFICANT * self._deviations).any())

    def next_probe(
        self,
        radius: float,
        refused: Sequence[Array],
        generator: np.random.Generator,
        pending: Array | None,
    ) -> Array | None:
        """Return the z with the highest upper bound on its gain, or `None` if that is too low.

        Args:
            radius: How far from the best z so far to look.
            refused: Points that the supervisor would refuse, which are kept clear of.
            generator: The source of the candidates.
            pending: A probe whose cost is still to come. It will settle the uncertainty near it.
        """
        best = self.best(refused, generator, radius / 4)
        candidates = self._around(best, radius, refused, generator)
        gains, deviations = self._model.gain(candidates, best)
        if pending is not None:
            deviations *= np.minimum(np.linalg.norm(candidates - pending, axis=1) / radius, 1.0)
        upper_bounds = gains + OPTIMISM * deviations
        gain = self._model.gain(best[None], self._start)[0][0]
        enough = ENOUGH_OF_GAIN * gain + ENOUGH_OF_NOISE * self._model.noise
        if not upper_bounds.max() > enough:
            return None
        probe = candidates[upper_bounds.argmax()]
        if pending is not None:
            return probe
        # What is uncertain is a difference, so probe whichever of its two ends is less explored.
        ends = np.array([probe, best])
        return ends[cdist(ends, self._points).min(axis=1).argmax()]

    def best(
        self, refused: Sequence[Array], generator: np.random.Generator, radius: float
    ) -> Array:
        """Return the z of least expected cost, within `radius` of the best that was tried."""
        best = self._points[self._gains.argmax()]
        candidates = self._around(best, radius, refused, generator)
        return candidates[self._model.gain(candidates, self._start)[0].argmax()]

    def is_gain(self, z: Array) -> bool:
        """Say whether z is likely enough to beat the parent to deserve a trial."""
        gain, deviation = self._model.gain(z[None], self._start)
        return bool(gain[0] > OPTIMISM * deviation[0])

    def _around(
        self, centre: Array, radius: float, refused: Sequence[Array], generator: np.random.Generator
    ) -> Array:
        """Return `centre`, and points near it. Most differ from it along only a few axes."""
        axes = self._axes
        shape = (CANDIDATES, axes.size)
        steps = generator.uniform(-1, 1, shape) * radius * generator.uniform(0, 1, (CANDIDATES, 1))
        chances = np.where(np.arange(axes.size) < axes.leading, 0.8, min(0.5, 2 / axes.size))
        is_moved = generator.random(shape) < chances
        points = np.clip(centre + steps * is_moved, axes.lower, axes.upper)
        if len(refused):
            is_clear = cdist(points, refused).min(axis=1) > cdist(points, self._points).min(axis=1)
            points = points[is_clear]
        return np.vstack([centre, points])


def axis_probes(axes: Axes, centre: Array, radius: float) -> Iterator[Array]:
    """Yield the points at `radius` on both sides of `centre`, along each leading axis."""
    for axis in np.eye(axes.size)[: axes.leading]:
        for sign in (1, -1):
            point = np.clip(centre + sign * radius * axis, axes.lower, axes.upper)
            if np.abs(point - centre).max() > radius / 10:
                yield point


def _compressed(costs: Array, knee: float) -> tuple[Array, Array]:
    """Return costs that grow only as a logarithm above `knee`, and the slope of that map.

    Otherwise one very bad probe would set the scale on which all the good ones are fitted.
    """
    width = max(knee - costs.min(), 1e-3 * np.ptp(costs), 1e-300)
    excess = np.maximum(costs - knee, 0.0) / width
    return np.minimum(costs, knee) + width * np.log1p(excess), 1 / (1 + excess)

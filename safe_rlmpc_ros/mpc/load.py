"""The steady load: the mean residual since the last change, or zero if chance can explain it.

A low-pass filter would pass noise on to the command, and a mean of all residuals cannot follow a
load that reverses. So residuals are averaged for as long as they agree, and two of Student's tests
decide when the older ones are out of date and whether the mean is more than noise.
"""

import numpy as np

from safe_rlmpc_ros.arrays import Array

# Residuals are averaged in blocks of so many samples. The blocks' means are nearly normal and
# independent, even where the residuals are neither.
BLOCK = 8
# In blocks: the fewest that show a spread, how many show that there is no load, and the most kept.
FEWEST_BLOCKS = 4
BLOCKS_FOR_NO_LOAD = 25
MOST_BLOCKS = 256
# A change sets the plant moving, which a wrong model turns into residuals that do not last. So the
# mean leaves out the oldest third of the blocks, up to this many.
SETTLING_BLOCKS = 8
# Thresholds on `_significance`. Chance passes the first about once in a million tests. A load that
# was found stays for as long as it passes the second.
TO_FIND = 24.0
TO_KEEP = 6.0
# The correlation of successive blocks counts as no more than this.
MOST_CORRELATION = 0.9
# In standard errors: the estimate stands still until the mean has moved this far from it.
DEAD_BAND = 0.25


class LoadEstimate:
    """Call `add` for each residual. One call in `BLOCK` does the work.

    The residuals come from the input that really acted, so a limit cannot wind the estimate up.

    Args:
        resolution: Residuals that differ by less than this differ by rounding alone, shape (n,).

    Attributes:
        value: The load, shape (n,), or `None` while it is too early to say whether there is one.
            It is replaced when it changes, and never written to.
    """

    def __init__(self, resolution: Array) -> None:
        self.value: Array | None = None
        self._least_variance = resolution**2
        self._no_load = np.zeros(len(resolution))
        self._pending: list[Array] = []
        # The blocks' means since the last change, newest first, shape (n, blocks).
        self._blocks = np.zeros((len(resolution), 0))

    def add(self, residual: Array) -> None:
        """Take in one residual, shape (n,)."""
        self._pending.append(residual)
        if len(self._pending) < BLOCK:
            return
        newest = np.add.reduce(self._pending) / BLOCK
        self._pending = []
        self._blocks = np.concatenate([newest[:, None], self._blocks[:, : MOST_BLOCKS - 1]], axis=1)
        if self._blocks.shape[1] > FEWEST_BLOCKS:
            self._blocks = self._blocks[:, : self._blocks_since_change()]
        if self._blocks.shape[1] >= FEWEST_BLOCKS:
            self._update()

    def _blocks_since_change(self) -> int:
        """Return how many of the newest blocks differ most surely from the rest, or else all.

        The newest are judged by their own spread, which a block from before the change would widen.
        """
        total = self._blocks.shape[1]
        # Measured from the newest block, the squares lose no digits to a large load.
        blocks = self._blocks - self._blocks[:, :1]
        all_sums = blocks.cumsum(axis=1)
        tried = slice(FEWEST_BLOCKS - 1, total - 1)
        counts = np.arange(FEWEST_BLOCKS, total, dtype=float)
        sums = all_sums[:, tried]
        means = sums / counts
        scatter = (blocks * blocks).cumsum(axis=1)[:, tried] - sums * means
        variance = np.maximum(scatter / (counts - 1), self._least_variance[:, None])
        change = means - (all_sums[:, -1:] - sums) / (total - counts)
        t_squared = (change * change / variance).max(axis=0) * counts * (1 - counts / total)
        significance = _significance(t_squared, counts - 1)
        surest = int(significance.argmax())
        return FEWEST_BLOCKS + surest if significance[surest] > TO_FIND else total

    def _update(self) -> None:
        """Set `value` to the blocks' mean, if any of its entries is more than noise."""
        total = self._blocks.shape[1]
        count = max(total - min(total // 3, SETTLING_BLOCKS), FEWEST_BLOCKS)
        blocks = self._blocks[:, :count]
        mean = blocks.sum(axis=1) / count
        apart = blocks - mean[:, None]
        scatter = (apart * apart).sum(axis=1) + count * self._least_variance
        # Noise that lingers makes a mean less certain than its spread says.
        correlation = (apart[:, 1:] * apart[:, :-1]).sum(axis=1) / scatter
        correlation = np.minimum(np.maximum(correlation, 0.0), MOST_CORRELATION)
        variance_of_mean = scatter / (count * (count - 1))
        t_squared = mean * mean * (1 - correlation) / (variance_of_mean * (1 + correlation))
        significance = _significance(t_squared.max(), count - 1)

        known = self.value
        if known is None or known is self._no_load:
            if significance > TO_FIND:
                self.value = mean
            elif total >= BLOCKS_FOR_NO_LOAD:
                self.value = self._no_load
        elif significance <= TO_KEEP:
            self.value = self._no_load
        elif ((mean - known) ** 2 > DEAD_BAND**2 * variance_of_mean).any():
            self.value = mean


def _significance(t_squared: Array, freedom: Array | int) -> Array:
    """Return about twice the log of the odds against Student's t, for its degrees of freedom.

    It tends to t² as they grow, and asks far more of a few blocks, whose spread may be luck.
    """
    return freedom * np.log1p(t_squared / freedom)

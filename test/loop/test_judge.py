"""The comparison of a tuning with its parent, on episodes whose true difference is known."""

import numpy as np
import pytest

from safe_rlmpc_ros.loop.trials.episodes import Activity, Episode
from safe_rlmpc_ros.loop.trials.judge import compare


def moves(generator, distances, lengths, factor=1.0):
    """A move costs more than in proportion to its distance, give or take 3%."""
    totals = factor * (8 * distances + 3 * distances**2) * generator.normal(1, 0.03, len(lengths))
    return [
        Episode(Activity.MOVING, None, np.array([d, np.log(n)]), total / n, 0.0, n, *[None] * 3, d)
        for d, n, total in zip(distances, lengths, totals, strict=True)
    ]


@pytest.mark.parametrize("repeats", [True, False])
def test_a_tenth_is_seen_among_moves_that_differ_tenfold_and_nothing_is_not(repeats):
    generator = np.random.default_rng(0)

    def task():
        return generator.uniform(0.15, 1.5, 8), generator.integers(50, 110, 8)

    def scores(factor):
        for _ in range(200):
            first = task()
            second = first if repeats else task()
            found = compare(moves(generator, *second, factor), moves(generator, *first))
            yield found.difference / found.error

    assert np.mean(np.array([*scores(0.9)]) < -1) > 0.85
    assert np.mean(np.abs([*scores(1.0)]) > 3) < 0.04


def test_shorter_moves_are_not_taken_for_a_better_tuning():
    generator = np.random.default_rng(0)
    lengths = np.full(8, 60)
    short, long = (moves(generator, np.full(8, distance), lengths) for distance in (0.3, 1.0))
    assert compare(short, long).error == np.inf

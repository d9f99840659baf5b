"""The thinned zonotope and the tail's strides bound what the exact sums give, and closely."""

import numpy as np
import pytest
from scipy.linalg import block_diag, expm

from safe_rlmpc_ros.mpc.nonlinear.verification.reduction import Zonotope
from safe_rlmpc_ros.mpc.nonlinear.verification.responses import sum_responses
from safe_rlmpc_ros.mpc.nonlinear.verification.step import Step

SIZE = 4
BATCH = 30


def closed_loops(generator):
    """Pairs of modes, from lightly to well damped, in coordinates that mix them."""
    loops = []
    for _ in range(BATCH):
        decays = 10 ** generator.uniform(-2, -0.3, 2)
        turns = decays * generator.uniform(0, 6, 2)
        modes = block_diag(*([[-d, w], [-w, -d]] for d, w in zip(decays, turns, strict=True)))
        mixing = np.eye(SIZE) + generator.normal(0, 0.3, (SIZE, SIZE))
        loops.append(mixing @ expm(modes) @ np.linalg.inv(mixing))
    return np.array(loops)


def test_a_thinned_zonotope_holds_the_exact_one_with_few_columns():
    generator = np.random.default_rng(0)
    closed = closed_loops(generator)
    sources = generator.normal(size=(BATCH, SIZE, 3))
    rows = generator.normal(size=(BATCH, 200, SIZE))
    none = np.zeros((BATCH, SIZE, 0))
    thinned = Zonotope(none, none)
    exact = none
    for _ in range(100):
        # Axes may flip from one stage to the next, and ρ varies.
        errors = sources * generator.choice([-1, 1], (BATCH, 1, 3))
        sizes = generator.uniform(0.2, 1, (BATCH, 3))
        thinned.advance(closed, none, errors, sizes)
        thinned.reduce(thinned.radii(np.eye(SIZE)[None]))
        exact = np.concatenate([closed @ exact, errors * sizes[:, None]], axis=2)
        ratios = thinned.radii(rows) / np.abs(rows @ exact).sum(axis=2)
        assert ratios.min() > 1 - 1e-9
    assert np.median(ratios) < 1.1
    # Where a lightly damped mode turns quickly, neighbours differ too much to be merged.
    counts = thinned.fresh.any(axis=1).sum(axis=1)
    assert np.percentile(counts, 20) < exact.shape[2] / 3
    thinned.drop_short(thinned.radii(np.eye(SIZE)[None]))
    assert (thinned.radii(rows) >= np.abs(rows @ exact).sum(axis=2)).all()


@pytest.mark.parametrize("largest", ["start", "noise", "unknown", "drift"])
def test_the_strides_bound_the_reach_at_every_sample(largest):
    generator = np.random.default_rng(1)

    def drawn(name, count):
        return generator.normal(0, 1 if name == largest else 1e-3, (BATCH, SIZE, count))

    others = generator.normal(size=(BATCH, 3, SIZE))
    unused = np.zeros(BATCH)
    step = Step(
        closed=closed_loops(generator),
        persistent=drawn("unknown", 1),
        fresh=drawn("noise", 1),
        fresh_sizes=np.full((BATCH, 1), 0.5),
        axes=drawn("noise", 2),
        rows=np.concatenate([np.tile(np.eye(SIZE), (BATCH, 1, 1)), others], axis=1),
        quadratic=unused,
        linear=unused,
        constant=unused,
    )
    drift = drawn("drift", 1)
    start = Zonotope(held=drawn("unknown", 1), fresh=drawn("start", 1))
    sums = sum_responses(step, drift[..., 0], start)
    assert sums.has_decayed.all()

    response = step.rows
    noise, gain, pushed, centre = 0.0, 0.0, 0.0, 0.0
    peak = 0.0
    for t in range(2 ** (sums.base.shape[2] - 2) + 1):
        span = max(t - 1, 0).bit_length()
        spread = np.abs(response @ start.fresh) + np.abs(response @ start.held + pushed) + noise
        reach = np.array([spread + centre, spread - centre])[..., 0]
        is_summed = np.isfinite(sums.base[0, :, span, 0])
        assert (reach <= sums.base[:, :, span] + 1e-9)[:, is_summed].all()
        assert (gain <= sums.gain[:, span] + 1e-9)[is_summed].all()
        peak = np.maximum(peak, reach.max(axis=0))
        noise = noise + 0.5 * np.abs(response @ step.fresh)
        gain = gain + np.abs(response @ step.axes)
        pushed = pushed + response @ step.persistent
        centre = centre + response @ drift
        response = response @ step.closed
    assert np.median(sums.base.max(axis=(0, 2)) / peak) < 1.1

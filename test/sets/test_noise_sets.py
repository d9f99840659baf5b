"""Polytopes, the evidence on the noise, and the rules for W."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plants import published
from runs import run
from scipy.optimize import linprog

from safe_rlmpc_ros import Polytope
from safe_rlmpc_ros.errors import SetError
from safe_rlmpc_ros.loop.control.monitor import ResidualMonitor
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.sets.evidence import MAX_BREACHES, Breach, Evidence
from safe_rlmpc_ros.sets.noise import noise_rules
from safe_rlmpc_ros.sets.template import Template
from safe_rlmpc_ros.simulation.noise import uniform_noise


def evidence_of(samples):
    n = samples.shape[1]
    template = Template(normals=np.eye(n), unit=np.ones(n))
    return Evidence.empty(template).with_residuals(samples)


@pytest.mark.parametrize(("n", "extra"), [(1, 2), (2, 5), (3, 6), (8, 10)])
def test_support_matches_linear_programming_in_any_units(n, extra):
    generator = np.random.default_rng(n)
    M = np.vstack([np.eye(n), -np.eye(n), generator.normal(size=(extra, n))])
    m = generator.uniform(0.5, 1, len(M))
    directions = generator.normal(size=(10, n))
    expected = [-linprog(-d, M, m, bounds=(None, None)).fun for d in directions]
    unit = 10 ** generator.uniform(-6, 6, n)
    polytope = Polytope(M / unit, m)
    np.testing.assert_allclose(polytope.support(directions / unit), expected, rtol=1e-7)
    np.testing.assert_allclose(
        polytope.maximise(directions / unit).multiplier @ m, expected, rtol=1e-7
    )


def test_a_slanted_segment_is_a_polytope():
    segment = Polytope([[1, -1], [-1, 1], [1, 1], [-1, -1]], [0, 0, 2, 0])
    np.testing.assert_allclose(segment.bounds, [[0, 0], [1, 1]], atol=1e-12)


@pytest.mark.parametrize(
    ("M", "m", "cause"),
    [([[1.0], [-2.0]], [-1, 0], "empty"), ([[1, 0], [0, 1], [1, 1]], [1, 1, 1], "unbounded")],
)
def test_empty_and_unbounded_sets_are_refused(M, m, cause):
    with pytest.raises(SetError, match=cause):
        _ = Polytope(M, m).bounds


@settings(max_examples=40)
@given(st.integers(1, 5), st.integers(1, 60), st.integers(1, 5), st.integers(0, 1000))
def test_evidence_bounds_every_sample_however_flat_or_few(n, count, rank, seed):
    generator = np.random.default_rng(seed)
    samples = generator.normal(size=(count, rank)) @ generator.normal(size=(rank, n))
    evidence = evidence_of(samples)
    normals = generator.normal(size=(20, n))
    exact = (normals @ samples.T).max(axis=1)
    assert (evidence.reach(normals)[0] >= exact - 1e-12).all()
    np.testing.assert_allclose(evidence.reach(np.eye(n))[0], samples.max(axis=0), atol=1e-12)
    if n == 2:
        slack = 0.1 * np.linalg.norm(normals, axis=1) * np.linalg.norm(samples, axis=1).max()
        assert (evidence.reach(normals)[0] <= exact + slack).all()


def test_evidence_does_not_depend_on_order_or_batches_and_does_not_grow():
    samples = np.random.default_rng(0).normal(size=(5000, 2))
    whole = evidence_of(samples)
    pieces = evidence_of(samples[-1:])
    for piece in np.array_split(samples[-2::-1], 50):
        pieces = pieces.with_residuals(piece)
    np.testing.assert_array_equal(pieces.extremes, whole.extremes)
    np.testing.assert_allclose(pieces.covariance, np.cov(samples.T))
    for index in range(100):
        pieces = pieces.with_breach(Breach(index, (100.0 - index, 0.0)))
    assert len(pieces.points) == 64 + MAX_BREACHES
    assert pieces.reach(np.eye(2))[0][0] == pytest.approx(100)


def test_w_waits_for_min_samples_then_keeps_its_margin_and_its_floor():
    floor = "noise.floor={min: [0, -0.03], max: [0, 0]}"
    rules = noise_rules(published("double_integrator", floor))
    samples = np.random.default_rng(0).uniform(-0.01, 0.01, (100, 2))
    few, enough = (Evidence.empty(rules.template).with_residuals(samples[:n]) for n in (99, 100))
    np.testing.assert_allclose(rules.fitted_offsets(rules.first.M, few)[0], 0.04)
    # The margin is a fifth of the residuals' size, and at least a twentieth of the first set's.
    x, y = np.abs(samples).max(axis=0) + 0.04 / 20
    wide = Evidence.empty(rules.template).with_residuals(3 * samples)
    reach = np.tile(3 * np.abs(samples).max(axis=0), 2)
    np.testing.assert_allclose(rules.fitted_offsets(rules.first.M, wide)[0], 1.2 * reach)
    np.testing.assert_allclose(rules.fitted_offsets(rules.first.M, enough)[0], [x, y, x, 0.03])


def test_a_plant_at_rest_is_no_evidence_that_there_is_no_noise():
    result = run(published("double_integrator"), 400, noise=itertools.repeat(np.zeros(2)))
    np.testing.assert_array_equal(result.agent.parameters.m, 0.04)


def test_collinear_residuals_leave_a_usable_set():
    generator = np.random.default_rng(0)
    noise = (generator.uniform(-1, 1) * np.array([0.01, 0.02]) for _ in itertools.count())
    result = run(published("double_integrator"), 1000, noise=noise)
    assert result.violations == 0
    assert result.final_cost < 4.2


@pytest.mark.parametrize("n", [1, 2, 6])
def test_the_escape_bound_holds_at_least_as_often_as_it_claims(n):
    generator = np.random.default_rng(n)
    holds = []
    ratios = []
    for _ in range(200):
        evidence = evidence_of(generator.normal(size=(300, n)))
        directions = evidence.template.directions
        fresh = generator.normal(size=(4000, n)) @ directions.T
        escape = (fresh > evidence.reach(directions)[0]).any(axis=1).mean()
        holds.append(escape <= evidence.escape_bound(0.95))
        ratios.append(escape / evidence.escape_bound(0.95))
    assert np.mean(holds) >= 0.95
    assert np.mean(ratios) > 0.15, "the bound should also be worth having"


def test_simulated_noise_is_uniform_on_the_hull():
    vertices = "simulation.noise={vertices: [[0, 0], [3, 0], [3, 1], [0, 4], [1, 1]]}"
    noise = uniform_noise(published("double_integrator", vertices), np.random.default_rng(0))
    samples = np.array(list(itertools.islice(noise, 20_000)))
    assert (samples >= 0).all()
    assert (samples.sum(axis=1) <= 4).all()
    assert (samples[:, 1] < 1).mean() == pytest.approx(3 / 7.5, abs=0.015)


def test_a_floor_may_be_a_list_of_half_widths():
    result = run(published("double_integrator", "noise.floor=[0.03, 0.025]"), 300)
    lower, upper = result.agent.controller.mpc.noise.bounds
    assert (np.minimum(upper, -lower) >= np.array([0.03, 0.025]) - 1e-9).all()
    assert upper[0] < 0.035


def test_the_monitor_holds_the_newest_residual_against_a_candidate_at_once():
    problem = published("double_integrator", "noise.min_samples=2")
    rules = noise_rules(problem)
    monitor = ResidualMonitor(problem, Evidence.empty(rules.template), family_of(problem).build())
    candidate = Polytope.box([-0.02, -0.02], [0.02, 0.02])
    assert not monitor.allows(candidate)

    def is_breach(residual):
        monitor.expect(np.zeros(2), np.zeros(1))
        return monitor.add(np.array(residual), rules.first, 0.0)

    assert not any(map(is_breach, ([0.01, 0.0], [0.0, 0.01], [-0.01, 0.0])))
    assert monitor.allows(candidate)
    assert not is_breach([0.0, -0.03])
    assert not monitor.allows(candidate)

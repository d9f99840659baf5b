"""Learning from sensors alone: ranges narrow, and lose no value that can be the truth."""

import json
from dataclasses import replace

import log_writing as logs
import numpy as np
import pytest
import yaml
from scenarios.sensed_days import sensed_day
from scenarios.steered_logs import SLIDER_FILE, problem_and_plant, steered_log
from scipy import optimize, sparse

from safe_rlmpc_ros.errors import ParameterError, UnexplainedError
from safe_rlmpc_ros.loop.learner import Learner
from safe_rlmpc_ros.loop.protocol.messages import Verdict
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.sensed.learning.remainder import remainder
from safe_rlmpc_ros.mpc.nonlinear.sensed.learning.samples import Samples
from safe_rlmpc_ros.mpc.nonlinear.sensed.learning.stretch import Stretch
from safe_rlmpc_ros.mpc.nonlinear.sensed.learning.system import BoundedSystem
from safe_rlmpc_ros.problem.equations.motors import full_state
from safe_rlmpc_ros.sets.noise import noise_rules

SAMPLES = 40


@pytest.fixture(scope="module")
def problem():
    return problem_and_plant("slider")[0]


def slider_log(problem, seed=0, event=lambda *_: None, **truth):
    plant = problem_and_plant("slider", seed, **truth)[1]
    return steered_log("slider", problem, plant, SAMPLES, vigour=2, event=event), plant


def narrowest(problem, log):
    """Return the ranges that a log proves, before the padding that a step adds to them."""
    inner = problem.derived(full_state)
    noise = noise_rules(inner).first.radius / inner.system.scale[: len(inner.states)]
    first = np.array([problem.equations.low, problem.equations.high])
    stretch = Stretch(Samples.of(problem, log, slice(None)), first, noise)
    return stretch.narrowest(least_widths=0 * first[0])


def assert_narrowed_around_the_truth(problem, plant, found, share):
    for unknown, (low, high) in zip(problem.model.unknowns, found.T, strict=True):
        assert low <= plant.truth[unknown.name] <= high, unknown.name
    first = problem.model.unknowns[0]
    assert found[1, 0] - found[0, 0] < share * (first.high - first.low)


@pytest.mark.parametrize("seed", range(6))
def test_ranges_keep_a_truth_at_their_ends_under_the_largest_pushes(problem, seed):
    """The bounds get no margin, and the pushes and the encoder's errors reach them."""
    mass = [0.8, 1.4, 1.07][seed % 3]
    lag = [0.02, 0.06][seed % 2]
    exact = replace(problem, noise=replace(problem.noise, margin=0.0))
    log, plant = slider_log(exact, seed, mass=mass, lag=lag)
    assert_narrowed_around_the_truth(exact, plant, narrowest(exact, log), share=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "vigour", "share"),
    [("two_link_arm", 2, 0.7), ("cart_pole", 0.4, 0.4), ("planar_quadrotor", 0.1, 0.2)],
)
def test_ranges_narrow_from_encoders_around_the_truth(name, vigour, share):
    problem, plant = problem_and_plant(name)
    found = narrowest(problem, steered_log(name, problem, plant, SAMPLES, vigour))
    assert_narrowed_around_the_truth(problem, plant, found, share)


def test_nothing_is_inferred_across_lost_ticks(problem):
    def jump(k, plant):
        if k == SAMPLES // 2:
            plant.state = plant.state + np.array([0.1, 0.2])

    log, plant = slider_log(problem, event=jump)
    assert narrowest(problem, log) is None
    with_gap = replace(log, sequence=log.sequence + 5 * (log.sequence >= SAMPLES // 2))
    assert_narrowed_around_the_truth(problem, plant, narrowest(problem, with_gap), share=0.6)


@pytest.mark.slow
def test_the_supervisor_takes_only_cuts_that_it_can_prove(problem):
    family = family_of(problem)
    first = family.build()
    log, plant = slider_log(problem)
    theta, _ = family.learning.step(0, None).improve(first, log, None)
    assert_narrowed_around_the_truth(problem, plant, np.array([theta.low, theta.high]), share=0.3)
    family.learning.require_support(family.build(theta), first, lambda: log)

    without_truth = replace(theta, low=np.array([plant.truth["mass"] + 1e-3, theta.low[1]]))
    other_plant, _ = slider_log(problem, mass=0.9)
    for claimed, seen in [(without_truth, log), (theta, other_plant), (theta, None)]:
        with pytest.raises(ParameterError, match="mass"):
            family.learning.require_support(family.build(claimed), first, lambda seen=seen: seen)


def test_a_proposal_that_took_seconds_still_finds_its_samples(problem):
    messages = []
    passive = replace(problem, learning=replace(problem.learning, method="none"))
    plant = problem_and_plant("slider")[1]
    day = sensed_day(
        "slider", problem=passive, plant=plant, targets=1, samples=160, listener=messages.append
    )
    learner = Learner(problem)
    proposal = next(
        sent for message in messages for sent in learner.receive(message) if sent.last_tick
    )
    assert proposal.last_tick < 50
    verdict, *_ = day.agent.supervisor.receive(proposal)
    assert verdict.decision == "candidate", verdict.cause


def test_a_plant_outside_the_first_ranges_is_reported_and_narrows_nothing(problem):
    family = family_of(problem)
    first = family.build()
    step = family.learning.step(0, None)
    log = replace(slider_log(problem, mass=1.6)[0], sequence=None)
    assert step.improve(first, log, None)[0] is first.parameters
    with pytest.raises(UnexplainedError, match="no guarantee"):
        for _ in range(2):
            step.improve(first, log, None)


@pytest.mark.slow
def test_a_new_load_reopens_the_ranges_and_is_learned(problem):
    before = {}
    verdicts = []

    def change_load(k, plant, agent):
        if k == 100:
            before.update(agent.unknowns)
            plant.truth["mass"] = 0.9

    def listen(message):
        if isinstance(message, Verdict):
            verdicts.append(message.decision)

    plant = problem_and_plant("slider")[1]
    day = sensed_day("slider", problem=problem, plant=plant, event=change_load, listener=listen)
    assert 1.15 < before["mass"][0] <= 1.25 <= before["mass"][1] < 1.35
    low, high = day.agent.unknowns["mass"]
    assert 0.85 < low <= 0.9 <= high < 0.95
    assert (day.agent.parameters.m <= family_of(problem).build().parameters.m).all()
    assert "lag" not in day.lost
    assert "refused" not in verdicts
    assert day.violations == 0
    assert max(day.misses) < 0.05


@pytest.mark.slow
def test_a_kick_enlarges_w_and_the_guarantee_returns(problem):
    def kick(k, plant, agent):
        if k == 50:
            plant.state = plant.state + np.array([0.0, 0.03])

    plant = problem_and_plant("slider")[1]
    day = sensed_day("slider", problem=problem, plant=plant, targets=3, event=kick)
    assert (day.agent.parameters.m > family_of(problem).build().parameters.m).any()
    assert day.agent.faults == []
    assert not day.lost
    assert day.violations == 0


@pytest.mark.sweep
@pytest.mark.parametrize("overrides", [[], ["--set", "sensors=null"]], ids=["sensors", "lag"])
def test_a_simulation_is_learned_again_from_its_log(tmp_path, capsys, overrides):
    file = tmp_path / "slider.yaml"
    file.write_text(SLIDER_FILE)
    run = tmp_path / "run"
    learned = tmp_path / "learned"
    assert logs.command("simulate", file, *overrides, "--steps", 60, "--out", run) == 0
    assert logs.command("learn", file, run / "trajectory.csv", *overrides, "--out", learned) == 0
    for folder in (run, learned):
        summary = json.loads((folder / "summary.json").read_text())
        for name, truth in yaml.safe_load(SLIDER_FILE)["simulation"]["unknowns"].items():
            low, high = summary["unknowns"][name]
            assert 0.75 * truth < low <= truth <= high < 1.2 * truth
        assert summary["violations"] == 0
        assert summary["escape_premise"].startswith("withheld")
        assert "lag is within" in (folder / "report.html").read_text()
    capsys.readouterr()
    stored = ["--parameters", learned / "parameters.json"]
    assert logs.command("check", file, *overrides, *stored, "--advice", 0) == 0
    assert f"unknown lag: {summary['unknowns']['lag'][0]:.6g}" in capsys.readouterr().out


@pytest.mark.parametrize("counts", [(1, 1), (8, 1), (16, 4)])
def test_the_remainder_holds_what_the_tangent_leaves_out(problem, counts):
    dynamics = problem.derived(full_state).derived(Dynamics)
    generator = np.random.default_rng(0)
    v = dynamics.arguments(generator.uniform(-0.8, 0.8, (5, dynamics.nz)), np.zeros(2))
    radii = np.ones(v.shape)
    radii[:, : dynamics.own] = 0.05
    moves = radii * generator.uniform(-2, 2, (2000, *v.shape)).clip(-1, 1)
    y, slope = dynamics.tangent(v)
    left_out = dynamics.value(v + moves) - y - (slope @ moves[..., None])[..., 0]
    middle, radius = remainder(dynamics, v, radii, np.array(counts))
    assert (np.abs(left_out - middle) <= radius + 1e-12).all()
    if counts == (16, 4):
        assert (radius < 1.5 * np.ptp(left_out, axis=0) / 2).all()


def test_bounds_on_a_linear_system_hold_its_solutions():
    generator = np.random.default_rng(0)
    S = generator.normal(0, 8, (12, 5))
    b = S @ generator.uniform(-1, 1, 5) + generator.uniform(-1, 1, 12)
    system = BoundedSystem(sparse.csr_matrix(S), b)
    middle, half = system.least_squares_bounds(np.arange(5))
    for entry, sign in [(0, 1), (2, -1), (4, 1)]:
        cost = -sign * np.eye(5)[entry]
        exact = -optimize.linprog(cost, np.vstack([S, -S]), np.r_[b + 1, 1 - b], bounds=(-1, 1)).fun
        assert exact - 1e-9 <= system.greatest(entry, sign) < exact + 1e-6
        assert exact <= sign * middle[entry] + half[entry]
    assert BoundedSystem(sparse.csr_matrix(S), b + 100).greatest(0, 1) < -1

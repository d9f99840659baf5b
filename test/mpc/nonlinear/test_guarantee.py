"""Kinks, waves, stiction and narrow terms, on plants that are written out here in plain Python."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from plants import ROOT

from safe_rlmpc_ros import SafeAgent, load_parameters, load_problem
from safe_rlmpc_ros.cli import main
from safe_rlmpc_ros.cli.check import describe
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.learning.estimator import Batch
from safe_rlmpc_ros.loop.record.recorder import Recorder
from safe_rlmpc_ros.mpc.nonlinear.learning import step
from safe_rlmpc_ros.mpc.nonlinear.learning.membership import consistent_ranges

DATA = ROOT / "test" / "data" / "nonlinear"
DT = 0.05
LIMITS = np.array([1.0, 1.5])
SOFTPLUS = "u + d - 3*log(1 + exp(40*(v - p)))/40 + 3*log(1 + exp(-40*(v + p)))/40"


def cart(name, *overrides):
    return load_problem(DATA / f"{name}.yaml", overrides)


def moved(acceleration):
    def physics(x, v, u, d):
        a = acceleration(x, v, u) + d
        return np.array([x + DT * v + DT**2 / 2 * a, v + DT * a])

    return physics


def outwards(state):
    return math.copysign(1, state[np.abs(state / LIMITS).argmax()])


def day(problem, physics, truth, push, targets=(1.3, -1.3, 1.3), samples=70):
    """Run the targets in turn, and return the summary, the states and the last range."""
    recorder = Recorder(problem)
    agent = SafeAgent(problem, 1, listener=recorder)
    states = [np.zeros(2)]
    for target in targets:
        agent.set_target([target, 0])
        for _ in range(samples):
            (u,) = agent.step(states[-1])
            d = problem.equations.half_widths[0] * push(states[-1], u)
            states.append(physics(*states[-1], u, d))
            low, high = agent.unknowns["p"]
            assert low <= truth <= high
    agent.deliver([agent.controller.status()])
    summary = recorder.summary()
    assert (np.abs(states) <= LIMITS).all()
    assert summary["breaches"] == summary["reopenings"] == 0
    assert "recovery" not in summary["modes"]
    return summary, np.array(states), high - low


def random_then_outwards(samples=100):
    """Return disturbances that are mild while the plant learns, and then at their worst."""
    mild = list(np.random.default_rng(1).uniform(-1, 1, samples))
    return lambda state, u: mild.pop() if mild else outwards(state)


def softplus(y):
    return np.logaddexp(0, 40 * y) / 40


KINKS_AND_WAVES = {
    "drag above a speed": (
        ["drag_above_a_speed"],
        1.3,
        lambda x, v, u: u - 3 * max(0, v - 1.3) - 3 * min(0, v + 1.3),
    ),
    "softplus": (
        ["drag_above_a_speed", f"model.let.a={SOFTPLUS}"],
        1.3,
        lambda x, v, u: u - 3 * softplus(v - 1.3) + 3 * softplus(-v - 1.3),
    ),
    "saturation": (["unknown_saturation"], 2.0, lambda x, v, u: max(-2, min(2, u))),
    "spring contact": (
        ["drag_above_a_speed", "model.let.a=u + d - 6*max(0, x - p)", "simulation.unknowns.p=0.6"],
        0.6,
        lambda x, v, u: u - 6 * max(0, x - 0.6),
    ),
    "phase": (
        ["unknown_phase"],
        0.7,
        lambda x, v, u: u - 2 * math.sin(x + 0.7),
    ),
}


@pytest.mark.parametrize(("file", "truth", "force"), KINKS_AND_WAVES.values(), ids=KINKS_AND_WAVES)
def test_an_unknown_behind_a_kink_or_a_wave_is_learned_and_never_lost(file, truth, force):
    problem = cart(*file)
    summary, states, width = day(problem, moved(force), truth, random_then_outwards())
    assert width < 0.1 * (problem.equations.high - problem.equations.low)
    assert states[:, 0].max() > 0.95 and states[:, 0].min() < -0.95
    assert summary["proved_share"] == 1


@pytest.mark.slow
def test_validate_finds_no_breach_with_an_unknown_phase(capsys):
    sizes = ["--runs", "6", "--steps", "100", "--workers", "1", "--json"]
    assert main(["validate", str(DATA / "unknown_phase.yaml"), *sizes]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["breaches"], result["undecided"]) == (0, 0)


def sticking(x, v, u, d):
    """Coulomb friction of 0.5, solved exactly, and a constant w."""
    force = u + d
    left = DT
    while left > 0 and (v != 0 or abs(force) > 0.5):
        a = force - math.copysign(0.5, v or force)
        stops = a * v < 0 and -v / a < left
        span = -v / a if stops else left
        x += v * span + a * span**2 / 2
        v = 0.0 if stops else v + a * span
        left -= span
    return np.array([x, v + 5e-5])


def test_a_plant_that_sticks_keeps_its_friction_in_the_range():
    *_, width = day(cart("stiction"), sticking, 0.5, lambda state, u: 0.3, (0.5, -0.5), 120)
    assert width < 0.3


@pytest.mark.parametrize("keys", [(), ("safety.require_proof=true",)])
def test_a_disturbance_that_aims_at_a_narrow_bump_breaks_no_limit(keys):
    bump = moved(lambda x, v, u: u + 3 * math.exp(-(((x - 0.995) / 0.0003) ** 2)))

    def aimed(state, u):
        """Push outwards, but land on the bump whenever that is within reach."""
        needed = (0.995 - bump(*state, u, 0)[0]) / (DT**2 / 2 * 0.5)
        return needed if abs(needed) <= 1 else 1.0

    summary, states, _ = day(cart("narrow_bump", *keys), bump, 3.0, aimed, (1.3,), 250)
    assert summary["proved_share"] == 1
    assert states[:, 0].max() > 0.8


@pytest.mark.parametrize("name", ["drag_above_a_speed", "narrow_bump"])
def test_check_says_what_is_proved_in_motion_with_the_first_ranges(name):
    text = describe(SafeAgent(cart(name)).controller.mpc)
    assert "plans with the first ranges, in motion and at rest: each is proved" in text


@pytest.mark.sweep
def test_validate_notices_a_learner_that_loses_the_truth(capsys, monkeypatch):
    command = ["validate", str(DATA / "drag_above_a_speed.yaml"), "--learn", "--workers", "1"]
    command += ["--runs", "2", "--steps", "120"]
    targets = []
    set_target = SafeAgent.set_target
    noted = lambda agent, target: (targets.append(target[0]), set_target(agent, target))  # noqa: E731
    monkeypatch.setattr(SafeAgent, "set_target", noted)
    assert main(command) == 0
    assert "every learned range held the true value" in capsys.readouterr().out
    assert targets == [-1.3, 1.3] * 2

    monkeypatch.setattr(step, "consistent_ranges", lambda *_: (np.array([1.07]), np.array([1.09])))
    assert main(command) == 1
    assert "2 runs learned a range that lacks the true value" in capsys.readouterr().out


def test_a_transition_that_cannot_be_decided_in_time_is_counted_and_teaches_nothing():
    """Only a p within about 0.001 of 0.83 explains the push, and no slope leads there."""
    peak = "model.let.a=u + d + 0.5*exp(-((p - 0.83)/0.001)^2)"
    problem = cart("drag_above_a_speed", peak)
    physics = moved(lambda x, v, u: u + 0.5)

    def summary_after(time_limit):
        recorder = Recorder(problem)
        agent = SafeAgent(problem, listener=recorder)
        state = np.zeros(2)
        agent.controller.monitor.predictor.time_limit = time_limit
        for _ in range(45):
            state = physics(*state, *agent.step(state), 0.0)
        agent.deliver([agent.controller.status()])
        return recorder.summary(), agent.unknowns["p"]

    hurried, unchanged = summary_after(0.0)
    assert (hurried["undecided"], hurried["transitions"], hurried["breaches"]) == (44, 0, 0)
    assert unchanged == (0.5, 1.6)
    patient, (low, high) = summary_after(math.inf)
    assert (patient["undecided"], patient["transitions"], patient["breaches"]) == (0, 44, 0)
    assert 0.5 < low <= 0.83 <= high < 1.6


@pytest.mark.parametrize("name", ["drag_above_a_speed", "unknown_saturation", "unknown_phase"])
def test_a_true_breach_is_still_proved(name):
    agent = SafeAgent(cart(name))
    (u,) = agent.step([0.0, 1.0])
    agent.step(moved(lambda x, v, u: u)(0.0, 1.0, u, 0.0) + np.array([3e-4, 0]))
    assert len(agent.controller.monitor.evidence.breaches) == 1


def test_the_supervisor_accepts_no_cut_that_its_own_transitions_do_not_prove():
    problem = cart("unknown_phase")
    mpc = SafeAgent(problem).controller.mpc
    generator = np.random.default_rng(0)
    physics = moved(lambda x, v, u: u - 2 * math.sin(x + 0.2))
    states = generator.uniform(-1, 1, (5, 2))
    inputs = np.zeros((5, 1))
    batch = Batch(states, inputs, np.array([physics(*s, 0, 0) for s in states]), np.zeros(2))
    first = (mpc.parameters.low, mpc.parameters.high)
    verifier = mpc.verifier
    low, high = consistent_ranges(
        verifier.dynamics, batch, *first, verifier.noise, mpc.design.counts
    )
    step.require_refuted(replace(mpc.parameters, low=low, high=high), mpc, batch)
    with pytest.raises(ParameterError, match="would narrow"):
        step.require_refuted(
            replace(mpc.parameters, low=low + 0.01 * (high - low), high=high), mpc, batch
        )


def test_ranges_from_an_earlier_release_open_whole_with_a_warning(tmp_path, caplog):
    stored = ROOT / "test" / "compatibility" / "release_0_2_0" / "too_narrow.json"
    agent = SafeAgent(cart("drag_above_a_speed"), parameters=load_parameters(stored))
    assert agent.unknowns["p"] == tuple(json.loads(stored.read_text())["unknowns"]["p"])
    assert "may be too narrow" in caplog.text and "learn them again" in caplog.text

    caplog.clear()
    arguments = [str(DATA / "drag_above_a_speed.yaml"), "--steps", "30", "--out", str(tmp_path)]
    assert main(["simulate", *arguments]) == 0
    load_parameters(tmp_path / "parameters.json")
    assert "too narrow" not in caplog.text

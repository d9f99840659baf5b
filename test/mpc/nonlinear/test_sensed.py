"""Control from sensors and through lagging motors, judged on plants that are not the model."""

from dataclasses import replace

import numpy as np
import pytest
import yaml
from scenarios.loads import TARGET, LoadedPlant, loaded_problem
from scenarios.noisy_pose import SENSORS, through_a_gap
from scenarios.scenes import DISC, FOOTPRINT, RATES, base_problem
from scenarios.sensed_days import TruePlant, sensed_day, sensed_problem
from scenarios.steered_logs import SLIDER, SLIDER_FILE, problem_and_plant, steered_log

from safe_rlmpc_ros import SafeAgent, load_problem
from safe_rlmpc_ros.loop.health.faults import IGNORED, SETTLING
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.planning.trials import Trials
from safe_rlmpc_ros.mpc.nonlinear.room import most_rigorous
from safe_rlmpc_ros.mpc.nonlinear.sensed.estimation.bank import Bank
from safe_rlmpc_ros.mpc.nonlinear.sensed.mpc import SensedMpc
from safe_rlmpc_ros.mpc.nonlinear.sensed.sensors import Sensors


@pytest.fixture(scope="module")
def problem():
    return problem_and_plant("slider")[0]


def slider_with(*overrides):
    return load_problem(yaml.safe_load(SLIDER_FILE), overrides)


def true_state(plant, problem):
    """Return the plant's state and its motors' outputs, in the scales of the inner problem."""
    state = np.append(plant.state, plant.motors)
    return state / problem.derived(Sensors).dynamics.scale[: len(state)]


def is_within(box, state):
    most, least = box
    return bool(((least - 1e-9 <= state) & (state <= most + 1e-9)).all())


def run(agent, plant, samples):
    """Return the true positions, and how often the observer's bound did not hold the true state."""
    positions = []
    escapes = 0
    for _ in range(samples):
        command = agent.step(plant.measurement)
        box = agent.controller.sensing.observer.knowledge.box
        escapes += box is not None and not is_within(box, true_state(plant, agent.problem))
        plant.step(command)
        positions.append(plant.state[0])
    return np.array(positions), escapes


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "is_node"), [({"mass": 0.8, "lag": 0.06}, False), ({"mass": 1.4, "lag": 0.02}, True)]
)
def test_the_true_state_keeps_its_limits_and_the_observer_s_bound(problem, truth, is_node):
    plant = problem_and_plant("slider", **truth)[1]
    agent = SafeAgent(problem)
    agent.controller.planning_time = 1e3 if is_node else None
    agent.step(plant.measurement)
    assert SETTLING in agent.faults
    plant.step([0.0])
    positions, escapes = run(agent, plant, 80)
    assert escapes == 0
    assert agent.faults == []
    assert 0.97 < positions[-1] <= positions.max() <= 1.0


def test_when_no_new_plan_passes_the_plant_stays_in_the_last_tube(monkeypatch):
    problem = slider_with("learning.method=none")
    plant = problem_and_plant("slider", mass=0.8, lag=0.06)[1]
    agent = SafeAgent(problem)
    run(agent, plant, 22)
    assert plant.state[1] > 0.3
    extent = agent.controller.decision.inner.tube.extent[..., :3]
    monkeypatch.setattr(Trials, "verified", lambda *_: None)
    for sample in range(1, 80):
        stage = min(sample, extent.shape[1] - 1)
        assert is_within(extent[:, stage], true_state(plant, problem)), sample
        run(agent, plant, 1)
        assert agent.mode.has_plan
    assert agent.mode == "backup"


def test_a_missed_sample_ends_the_observer_s_bound():
    problem = slider_with("learning.method=none")
    plant = problem_and_plant("slider")[1]
    agent = SafeAgent(problem)
    run(agent, plant, 12)
    observer = agent.controller.sensing.observer
    assert observer.knowledge.box is not None and observer.knowledge.continues
    agent.controller.interrupt(missed=1)
    run(agent, plant, 1)
    assert observer.knowledge.box is None and not observer.knowledge.continues
    assert SETTLING in agent.faults


@pytest.mark.parametrize(("missed", "is_kept"), [(2, True), (50, False)])
def test_the_best_guess_at_a_speed_outlasts_a_short_gap(missed, is_kept):
    problem = slider_with("learning.method=none")
    plant = problem_and_plant("slider")[1]
    agent = SafeAgent(problem)
    run(agent, plant, 26)
    for _ in range(2):
        plant.step(agent.controller.decision.action)
    assert plant.state[1] > 0.5
    agent.controller.interrupt(missed)
    agent.step(plant.measurement)
    guess = agent.controller.decision.state[1]
    assert guess == pytest.approx(plant.state[1] if is_kept else 0.0, abs=0.1)


def test_a_plan_for_learned_ranges_is_no_backup_once_they_have_reopened(problem, monkeypatch):
    plant = problem_and_plant("slider")[1]
    agent = SafeAgent(problem)
    run(agent, plant, 60)
    assert np.ptp(agent.unknowns["mass"]) < 0.3
    monkeypatch.setattr(Trials, "verified", lambda *_: None)
    run(agent, plant, 2)
    assert agent.mode.has_plan
    agent.expect_change(0.1)
    run(agent, plant, 1)
    assert agent.mode == "recovery"


def test_the_last_plan_does_not_go_on_after_a_missed_sample():
    """With every state measured, the observer has a bound again at once."""
    sensors = "sensors={position: {noise: 1.0e-4}, velocity: {noise: 1.0e-3}}"
    problem = slider_with(sensors, "model.lag=null", "model.delay=0", "simulation=null")
    controller = SafeAgent(problem).controller
    controller.planning_time = 1e3
    controller.set_target([0.0, 0.0])
    for missed, follows in [(0, False), (0, True), (1, False)]:
        controller.interrupt(missed)
        controller.act([0.0, 0.0], 0.0)
        controller.report()
        assert controller.decision.inner.search.situation.follows == follows


def test_a_surprise_soon_after_doubtful_timing_is_no_evidence():
    problem = slider_with("learning.method=none")
    plant = problem_and_plant("slider")[1]
    agent = SafeAgent(problem)
    run(agent, plant, 12)
    agent.controller.interrupt()
    run(agent, plant, 2)
    assert SETTLING not in agent.faults
    plant.state[0] += 0.02
    run(agent, plant, 1)
    assert SETTLING in agent.faults
    assert not agent.controller.monitor.evidence.breaches


def test_a_lag_alone_needs_no_sensors():
    problem = slider_with("sensors=null")
    plant = TruePlant(replace(SLIDER, counts={0: 1e-13, 1: 1e-13}), sample_time=0.05)
    agent = SafeAgent(problem)
    positions, escapes = run(agent, plant, 90)
    assert escapes == 0
    assert 0.98 < positions[-1] <= positions.max() <= 1.0
    low, high = agent.unknowns["lag"]
    assert 0.04 < low <= 0.05 <= high < 0.06


@pytest.mark.sweep
def test_the_bank_bounds_an_arm_s_speeds_closely_for_any_load():
    problem, plant = problem_and_plant("two_link_arm")
    truths = []

    def note(_, plant):
        truths.append(true_state(plant, problem))

    log = steered_log("two_link_arm", problem, plant, 60, vigour=0.5, event=note)
    sensors = problem.derived(Sensors)
    dynamics = sensors.dynamics
    noise = np.full(dynamics.n, 1e-5)
    start = truths[0] + np.outer([0.1, -0.1], [0.01, 0.01, 1, 1, 0.1, 0.1])
    bank = Bank(sensors, np.array([[-1.0, -1.0], [1.0, 1.0]]), start)
    for sample, (state, measurement) in enumerate(zip(log.states, log.measurements, strict=True)):
        if sample == 30:
            assert bank.restrict(dynamics.scaled_unknowns(np.array([[0.59, 0.007], [0.7, 0.015]])))
        bank.predict(state[4:] / dynamics.scale[dynamics.nx :], np.zeros(2), noise)
        assert not bank.correct(measurement / sensors.scale).any()
        assert is_within(bank.box, truths[sample + 1])
        if sample > 20:
            half_widths = np.subtract(*bank.box) / 2 * dynamics.scale[: dynamics.n]
            assert half_widths[2:4].max() < 0.25
    assert not bank.restrict(dynamics.scaled_unknowns(np.array([[0.0, 0.005], [0.1, 0.015]])))


@pytest.mark.slow
def test_a_plant_that_ignores_its_commands_is_named_and_leaves_no_evidence(problem):
    plant = problem_and_plant("slider")[1]
    agent = SafeAgent(problem)
    for _ in range(70):
        agent.step(plant.measurement)
    assert IGNORED in agent.faults
    positions, _ = run(agent, plant, 120)
    assert agent.faults == []
    assert not agent.controller.monitor.evidence.breaches
    assert 0.95 < positions[-1] <= positions.max() <= 1.0


@pytest.mark.slow
def test_pushes_beyond_their_bound_enlarge_w_until_it_explains_them(problem):
    plant = TruePlant(replace(SLIDER, pushes=(0.15,)), sample_time=0.05)
    agent = SafeAgent(problem)
    agent.set_target([0.5, 0.0])
    run(agent, plant, 200)
    breaches = len(agent.controller.monitor.evidence.breaches)
    assert breaches
    positions, _ = run(agent, plant, 60)
    assert len(agent.controller.monitor.evidence.breaches) == breaches
    assert np.abs(positions - 0.5).max() < 0.05


@pytest.mark.slow
def test_an_announced_change_of_load_never_leaves_the_observer_s_bound(problem):
    plant = problem_and_plant("slider")[1]
    agent = SafeAgent(problem)
    run(agent, plant, 70)
    assert agent.unknowns["mass"][0] > 1.1
    agent.set_target([-1.2, 0.0])
    agent.expect_change(0.5)
    run(agent, plant, 5)
    plant.truth["mass"] = 0.8
    for _ in range(90):
        _, escapes = run(agent, plant, 1)
        assert not escapes
        assert agent.controller.sensing.observer.is_settled
    assert -1.0 <= plant.state[0] < -0.95


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cart", "pendulum"])
def test_a_load_that_reverses_leaves_no_offset_behind_an_encoder(name):
    offsets = []
    for is_free in ("true", "false"):
        overrides = ("sensors={position: {noise: 1.0e-4}}", f"mpc.offset_free={is_free}")
        plant = LoadedPlant(name, loaded_problem(name, *overrides))
        plant.run(50, load=0.5)
        # The plant hunts by a few counts, so the mean needs many samples.
        offsets.append(abs(plant.run(200, load=-0.5)[100:].mean() - TARGET))
    assert offsets[0] < 0.01 * offsets[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("body", "noise", "is_node", "overrides"),
    [
        (DISC, "lingering", False, ()),
        (FOOTPRINT, "flipping", True, ()),
        (DISC, "uniform", True, (RATES, "model.delay=1")),
    ],
)
def test_a_base_with_a_noisy_pose_drives_through_a_narrow_gap(body, noise, is_node, overrides):
    problem = base_problem(body, SENSORS, *overrides)
    passage = through_a_gap(problem, body, 0, noise, seconds=12.0, is_node=is_node)
    assert passage.least_gap > 0
    assert passage.miss < 0.06
    assert not passage.modes["recovery"]


@pytest.mark.sweep
def test_learned_ranges_get_finer_cells_than_the_first_ones_for_a_narrower_tube():
    first = SensedMpc(sensed_problem("cart_pole"))
    theta = replace(first.parameters, low=np.array([12.0, 0.01]), high=np.array([13.1, 0.013]))
    learned = SensedMpc(first.problem, theta).inner
    verifier = learned.verifier
    design = learned.design
    cells = Cells.covering(verifier.dynamics, theta.low, theta.high, design.counts)
    coarse = most_rigorous(verifier.dynamics, design, cells, verifier.noise, learned.verifier_type)
    widths = [np.subtract(*tube.boxes)[:, 0].max() for tube in (learned.resting_tube, coarse.tube)]
    assert widths[0] < 0.75 * widths[1]
    assert len(verifier.cells.radii) <= len(first.inner.verifier.cells.radii) / 2


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("name", "targets", "samples"),
    [("cart_pole", 1, 110), ("two_link_arm", 2, 110), ("planar_quadrotor", 1, 100)],
)
def test_the_bundled_robots_reach_their_first_targets(name, targets, samples):
    day = sensed_day(name, targets=targets, samples=samples)
    assert day.violations == 0
    assert not day.modes["recovery"]
    assert not day.lost
    assert max(day.misses) < 0.1

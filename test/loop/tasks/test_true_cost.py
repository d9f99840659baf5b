"""Learning a cost that is not the MPC's own. Each run is judged on the plant's own states."""

from dataclasses import replace

import numpy as np
import pytest
from scenarios.true_costs import DAYS, HIDDEN, NO_LEARNING, Blind, HiddenOptimum, Silent

from safe_rlmpc_ros import Estimate, SafeAgent, load_parameters
from safe_rlmpc_ros.errors import StateError
from safe_rlmpc_ros.loop.record.recorder import Recorder
from safe_rlmpc_ros.loop.trials.judge import Judge
from safe_rlmpc_ros.mpc.tuning import Tuning
from safe_rlmpc_ros.simulation.plant import Plant

SLIDER = HIDDEN["slider, inside"]


class Robot:
    """The slider with a noisy meter, for tests that step in while it runs."""

    def __init__(self, *overrides, hidden=SLIDER, seed=0, **options):
        self.hidden = hidden
        self.problem = hidden.problem(*overrides)
        self.recorder = Recorder(self.problem)
        self.plant = Plant(self.problem, seed)
        self.agent = SafeAgent(self.problem, seed, listener=self.recorder, **options)
        self.generator = np.random.default_rng(seed)
        self.positions = []

    @property
    def offset(self):
        return self.agent.parameters.tuning(self.problem).aim_offset[0]

    def run(self, samples, until=None):
        for _ in range(samples):
            reading = (
                self.hidden.cost(self.plant.state) + self.hidden.noise * self.generator.normal()
            )
            self.plant.step(self.agent.step(self.plant.state, cost=reading))
            self.positions.append(self.plant.state[0])
            if until and until():
                return
        assert until is None


class Heading:
    """Advises one direction in the aim, whatever happens."""

    def __init__(self, sign):
        self.sign = sign

    def estimate(self, coordinates, batch):
        return Estimate(coordinates.project({"x_r": np.array([[-self.sign, 0.0]])})[0])


@pytest.mark.sweep
@pytest.mark.parametrize(
    "name",
    [
        "slider, inside",
        "double integrator, beyond",
        pytest.param("loaded slider, beyond", marks=pytest.mark.slow),
    ],
)
def test_a_noisy_measured_cost_loses_nine_tenths_of_what_is_avoidable(name):
    outcome = HIDDEN[name].run(0, samples=6000)
    assert HIDDEN[name].gained(outcome) >= 0.9
    assert outcome.violations == 0


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [Silent, Blind])
@pytest.mark.parametrize("name", ["slider, inside", "double integrator, beyond"])
def test_an_estimator_without_data_gains_nothing(name, estimator):
    outcome = HIDDEN[name].run(0, estimator=estimator(), samples=3000)
    assert abs(HIDDEN[name].gained(outcome)) < 0.05


@pytest.mark.sweep
@pytest.mark.parametrize("estimator", [None, Silent, Blind])
def test_a_day_of_moves_gains_what_an_offline_search_does_and_only_from_data(estimator):
    outcome = DAYS["slider"].run(0, estimator=estimator and estimator())
    first, learned, best = DAYS["slider"].against_search(outcome, evaluations=80)
    assert best < 0.9 * first
    assert ((first - learned) / (first - best) >= 0.8) == (estimator is None)
    assert outcome.violations == 0


@pytest.mark.sweep
def test_moves_that_never_repeat_are_learned_from():
    def last_cost(*overrides):
        problem = DAYS["slider"].problem(*overrides)
        generator = np.random.default_rng(2)
        agent = SafeAgent(problem)
        plant = Plant(problem)
        costs = []
        for _ in range(80):
            target = np.array([generator.uniform(-0.35, 0.35), 0.0])
            agent.set_target(target)
            for _ in range(generator.integers(50, 110)):
                state = plant.state
                action = agent.step(state)
                plant.step(action)
                costs.append(problem.cost.stage(state, action, target))
        return np.mean(costs[-1500:])

    assert last_cost() < 0.92 * last_cost(NO_LEARNING)


@pytest.mark.sweep
def test_a_repeated_trajectory_is_learned_from():
    def last_cost(*overrides):
        cost = "cost.expression=0.05 * effort^2 + abs(position - target_position)"
        problem = DAYS["slider"].problem(cost, *overrides)
        agent = SafeAgent(problem)
        plant = Plant(problem)
        costs = []
        phase = 2 * np.pi * np.arange(101) / 100
        rows = 0.1 * np.column_stack([np.sin(phase), np.pi * np.cos(phase)])
        for _ in range(60):
            agent.set_trajectory(np.vstack([rows[:-1], rows]))
            for row in rows[:-1]:
                state = plant.state
                action = agent.step(state)
                plant.step(action)
                costs.append(0.05 * action[0] ** 2 + abs(state[0] - row[0]))
        return np.mean(costs[-1000:])

    assert last_cost() < 0.9 * last_cost(NO_LEARNING)


@pytest.mark.parametrize("name", ["slider", "loaded slider"])
def test_a_heavier_weight_on_the_input_saves_energy_on_moves(name):
    day = replace(DAYS[name], expression=DAYS[name].expression.partition(" + ")[0], dwell=30)
    problem = day.problem(NO_LEARNING)
    theta = SafeAgent(problem).parameters
    first, heavier = (
        day.fixed_cost(problem, theta, Tuning(np.zeros(2), np.array([1, 1, factor])))
        for factor in (1.0, 100.0)
    )
    assert heavier < 0.7 * first


@pytest.mark.sweep
def test_exploration_dies_down_and_starts_again_when_the_cost_changes():
    robot = Robot()
    robot.run(5000)
    switches = robot.recorder.counts["updates_applied"]
    robot.run(1000)
    assert robot.recorder.counts["updates_applied"] - switches <= 2
    assert np.ptp(robot.positions[-1000:]) < 0.02
    robot.hidden = replace(SLIDER, best=[-0.3])
    robot.run(6000)
    assert np.mean(robot.positions[-500:]) == pytest.approx(-0.3, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_noise_alone_moves_nothing(seed):
    class Flat(HiddenOptimum):
        def cost(self, state):
            return 1.0

    robot = Robot(hidden=Flat(**vars(SLIDER)), seed=seed)
    robot.run(3000)
    assert robot.recorder.counts["steps_kept"] == 0
    assert np.abs(np.add(robot.positions[-1000:], 0.1)).max() < 0.01


@pytest.mark.parametrize(
    ("sign", "refuses", "is_kept"), [(1, True, True), (-1, True, False), (-1, False, True)]
)
def test_the_supervisor_takes_back_a_step_that_measures_worse(sign, refuses, is_kept):
    robot = Robot(f"learning.refuse_worse={refuses}", estimator=Heading(sign))
    robot.run(1000, until=lambda: robot.offset)
    assert np.sign(robot.offset) == sign
    counts = robot.recorder.counts
    robot.run(1000, until=lambda: counts["steps_kept"] + counts["steps_taken_back"])
    robot.run(10)
    assert (counts["steps_kept"], counts["steps_taken_back"]) == (is_kept, not is_kept)
    assert bool(robot.offset) == is_kept


def test_a_supervisor_that_missed_the_parent_is_shown_it_again():
    robot = Robot()
    robot.run(1000, until=lambda: robot.offset)
    robot.agent.supervisor.judge = Judge(robot.problem)
    robot.run(6000, until=lambda: robot.recorder.counts["steps_kept"])
    assert robot.recorder.counts["steps_taken_back"] == 1
    assert robot.offset == pytest.approx(0.27, abs=0.04)


def test_a_probe_is_never_saved_and_a_pause_ends_it(tmp_path):
    robot = Robot()
    robot.run(1000, until=lambda: robot.offset)
    robot.agent.save(tmp_path / "parameters.json")
    saved = load_parameters(tmp_path / "parameters.json")
    assert not saved.aim_offset.any() and saved.x_r[0] == pytest.approx(-0.1, abs=1e-3)
    robot.agent.deliver(robot.agent.supervisor.set_paused(True))
    robot.run(500)
    assert np.abs(np.add(robot.positions[-350:], 0.1)).max() < 0.01


def test_what_was_learned_survives_a_restart_and_a_rollback_undoes_it(tmp_path):
    robot = Robot()
    robot.run(5000, until=lambda: robot.recorder.counts["steps_kept"])
    robot.agent.save(tmp_path / "parameters.json")
    again = Robot(NO_LEARNING, parameters=load_parameters(tmp_path / "parameters.json"))
    again.run(200)
    assert again.positions[-1] == pytest.approx(0.17, abs=0.04)
    robot.agent.deliver(robot.agent.supervisor.roll_back(to_first=True))
    robot.run(300)
    assert robot.positions[-1] == pytest.approx(-0.1, abs=0.01)


def test_a_stopped_plant_is_not_probed():
    robot = Robot()
    robot.agent.stop()
    robot.run(1500)
    assert np.ptp(robot.positions) < 0.02


def test_the_aim_keeps_within_its_largest_offset():
    robot = Robot("learning.max_offset=0.25")
    robot.run(3000)
    assert np.abs(np.add(robot.positions, 0.1)).max() < 0.11
    assert robot.positions[-1] > -0.02


def test_a_meter_that_is_silent_or_broken_is_named_and_moves_nothing():
    problem = SLIDER.problem()
    agent = SafeAgent(problem)
    plant = Plant(problem)
    for sample in range(700):
        plant.step(agent.step(plant.state, cost=[None, np.nan, np.inf][sample % 3]))
        assert plant.state[0] == pytest.approx(-0.1, abs=0.01)
    assert "no measured cost" in agent.faults[0]
    agent.step(plant.state, cost=1.0)
    assert not agent.faults


def test_a_cost_that_the_problem_does_not_expect_is_refused():
    with pytest.raises(StateError, match=r"cost\.measured"):
        SafeAgent(SLIDER.problem("cost.measured=false")).step([0.0, 0.0], cost=1.0)

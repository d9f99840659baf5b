"""An optimiser that lies, a load that changes, a learner that claims too much, and lost states."""

from dataclasses import replace

import numpy as np
import pytest
from scenarios.days import nonlinear_plant, work

from safe_rlmpc_ros import SafeAgent, load_parameters
from safe_rlmpc_ros.errors import ParameterError, ProblemError
from safe_rlmpc_ros.loop.controller import Controller
from safe_rlmpc_ros.loop.health import faults
from safe_rlmpc_ros.loop.protocol import codec
from safe_rlmpc_ros.loop.protocol.messages import Proposal, Status
from safe_rlmpc_ros.mpc.nonlinear.planning.planner import Planner
from safe_rlmpc_ros.mpc.nonlinear.planning.search import PlanSearch
from safe_rlmpc_ros.mpc.nonlinear.planning.trials import Verified
from safe_rlmpc_ros.mpc.qp.daqp_backend import DaqpBackend
from safe_rlmpc_ros.simulation.plant import Plant

RIDING = (50, [[1.5], [-1.5], [1.5]])


def corrupt(monkeypatch, kind, is_on):
    honest = Planner.step
    generator = np.random.default_rng(0)

    def step(self, back_offs, damping, deadline, is_exact):
        found = honest(self, back_offs, damping, deadline, is_exact)
        if not is_on() or found is None:
            return found
        if kind == "reckless":
            return honest(self, back_offs - 1.0, 0.0, deadline, is_exact)
        noise = generator.normal(size=found.shape) * 10 ** generator.uniform(-3, 3)
        return {"nothing": None, "noise": noise, "nan": found * np.nan, "huge": found + 1e200}[kind]

    monkeypatch.setattr(Planner, "step", step)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["nothing", "noise", "nan", "huge", "reckless"])
def test_no_limit_breaks_whatever_the_optimiser_returns(kind, monkeypatch):
    now = [0]
    # It fails from the start, then in the middle of a move, and for longer than a horizon.
    corrupt(monkeypatch, kind, lambda: now[0] < 5 or 25 <= now[0] < 75)
    schedule = (85, [[1.2]])
    day = work(nonlinear_plant("cart_pole"), schedule, event=lambda k, *_: now.__setitem__(0, k))
    assert day.violations == 0
    assert "recovery" not in day.modes
    assert day.modes["backup"] >= (50 if kind in ("nothing", "nan", "huge") else 5)


@pytest.mark.slow
@pytest.mark.parametrize("answer", [lambda size: None, np.ones], ids=["nothing", "garbage"])
def test_a_failed_qp_solver_is_not_taken_for_a_breach(answer, monkeypatch):
    def event(sample, plant, agent):
        if sample == 45:
            monkeypatch.setattr(
                DaqpBackend, "multipliers", lambda _, lower, *rest, **named: answer(len(lower))
            )

    day = work(nonlinear_plant("two_link_arm"), (40, [[0, 0], [1.5, -1], [0, 0]]), event=event)
    assert day.modes["backup"] > 30
    assert day.violations == day.summary["breaches"] == day.summary["reopenings"] == 0


def test_it_is_the_verifier_that_stops_a_reckless_optimiser(monkeypatch):
    corrupt(monkeypatch, "reckless", lambda: True)
    assert work(nonlinear_plant("slider"), (40, [[1.5]])).violations == 0

    def trusting(self, plan):
        return Verified(plan, self.verifier.tube(self.x, plan, self.constraints))

    monkeypatch.setattr(PlanSearch, "verified", trusting)
    assert work(nonlinear_plant("slider"), (40, [[1.5]])).violations > 10


@pytest.mark.slow
@pytest.mark.parametrize("starved", ["mpc.max_iterations=1", "mpc.time_limit=1.0e-6"])
def test_a_starved_solver_leaves_a_verified_plan_in_charge(starved):
    day = work(nonlinear_plant("slider", starved), RIDING)
    assert day.violations == 0
    assert day.modes["backup"] > 10
    assert "recovery" not in day.modes


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "before", "schedule"),
    [
        ("slider", [2.4, 2.0], (50, [[0.5], [-0.5], [0.5], [-0.5], [0.5]])),
        ("two_link_arm", [0.4], (75, [[0, 0], [0.5, 0.5]])),
    ],
)
def test_a_load_that_doubles_is_noticed_and_learned_again(name, before, schedule):
    seen = {}

    def event(sample, plant, agent):
        seen[sample] = (agent.unknowns["load"], agent.faults)
        plant.unknowns[-1] *= 2 if sample == 70 else 1

    problem = nonlinear_plant(name)
    after = np.array([*before[:-1], 2 * before[-1]])
    day = work(problem, schedule, 0, np.array(before), event)
    low, high = seen[70][0]
    first = (problem.equations.low[-1], problem.equations.high[-1])
    assert low <= before[-1] <= high < after[-1]
    assert faults.REOPENED not in seen[70][1]
    assert seen[73][0] == first
    assert faults.REOPENED in seen[73][1]
    assert (day.summary["reopenings"], day.summary["breaches"], day.violations) == (1, 0, 0)
    assert day.width(after) < 0.25
    assert day.misses[-1] < 0.04


def test_a_batch_that_no_constant_explains_reopens_the_range_though_each_sample_fits():
    problem = nonlinear_plant("slider")
    theta = replace(SafeAgent(problem).parameters, low=[2.3, 1.0], high=[2.5, 3.0])
    agent = SafeAgent(problem, parameters=theta)
    plant = Plant(problem)
    for sample in range(30):
        plant.unknowns[1] = (1.1, 2.9)[sample % 2]
        plant.step(agent.step(plant.state))
    assert agent.controller.monitor.evidence.contradictions == 0
    assert agent.unknowns["load"] == (0, 5)
    assert agent.faults == [faults.REOPENED]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "declared", "loads", "schedule"),
    [
        ("slider", "{min: 0, max: 5, changes: true}", (0.0, 5.0), RIDING),
        ("two_link_arm", "{min: 0.3, max: 0.6, changes: true}", (0.3, 0.6), (130, [[1.5, 0]])),
    ],
)
def test_a_load_marked_as_changing_may_jump_while_the_plant_rides_a_limit(
    name, declared, loads, schedule
):
    def event(sample, plant, agent):
        plant.unknowns[-1] = loads[sample // 9 % 2]

    problem = nonlinear_plant(name, f"model.unknowns.load={declared}")
    day = work(problem, schedule, event=event)
    assert day.violations == day.summary["breaches"] == day.summary["reopenings"] == 0
    assert "recovery" not in day.modes
    assert day.agent.unknowns["load"] == loads
    assert max(day.misses) < 0.1


def test_that_jump_breaks_the_limit_if_the_load_is_taken_for_constant():
    def event(sample, plant, agent):
        plant.unknowns[1] = 5.0 if sample < 145 else 0.0

    assert work(nonlinear_plant("slider"), RIDING, event=event).violations > 0


def test_the_estimate_of_a_changing_load_removes_the_offset():
    problem = nonlinear_plant(
        "slider",
        "model.unknowns.load.changes=true",
        "cost.input_weight=[0.0001]",
        "model.disturbances.push=0.01",
    )
    day = work(problem, (60, [[0.3]]), unknowns=np.array([2.4, 4.8]))
    assert day.agent.controller.monitor.predictor.estimate[1] == pytest.approx(4.8, abs=0.1)
    assert day.misses[0] < 2e-3


def test_the_controller_alone_falls_back_on_the_first_ranges(tmp_path):
    problem = nonlinear_plant("slider")
    work(problem, (50, [[0.5], [-0.5]])).agent.save(tmp_path / "parameters.json")
    controller = Controller(problem, load_parameters(tmp_path / "parameters.json"))
    plant = Plant(problem, unknowns=np.array([2.4, 4.5]))
    assert controller.unknowns["load"][1] < 3
    controller.set_target([-1.5, 0])
    for sample in range(60):
        assert np.abs(plant.step(controller.act(plant.state, 0.05 * sample))[0]) <= 1
        controller.report()
    assert controller.unknowns["load"] == (0, 5)
    assert controller.faults() == ([], [faults.REOPENED])
    status = codec.decode(codec.encode(controller.status(), problem), Status, problem)
    assert status.evidence.contradictions == 1


def test_the_supervisor_refuses_a_narrowing_that_its_own_transitions_do_not_support():
    agent = work(nonlinear_plant("slider", "learning.method=none"), (30, [[0.5], [-0.5]])).agent
    status = agent.supervisor.status

    def verdict(low, high):
        theta = replace(status.parameters, low=np.array(low), high=np.array(high))
        proposal = Proposal(theta, status.version + 1, status.key, 1.0, "learning", 0)
        return agent.supervisor.receive(proposal)[0]

    assert "mass would narrow to [1.5, 2]" in verdict([1.5, 0], [2.0, 5]).cause
    assert "must lie within the problem's" in verdict([1.0, 0], [3.0, 5]).cause
    assert verdict([2.0, 1], [2.8, 3]).decision == "candidate"


def test_a_rollback_returns_to_the_first_ranges():
    agent = work(nonlinear_plant("slider"), (45, [[0.5]])).agent
    assert agent.unknowns["mass"] != (1.5, 3)
    agent.deliver(agent.supervisor.roll_back(to_first=True))
    agent.reset()
    plant = Plant(agent.problem)
    for _ in range(30):
        plant.step(agent.step(plant.state))
    assert agent.unknowns == {"mass": (1.5, 3), "load": (0, 5)}


@pytest.mark.parametrize("state", [[1.3, 0.5], [0.95, 1.4], [-3.0, -4.0]])
def test_a_state_with_no_plan_gets_recovery_and_comes_back(state):
    problem = nonlinear_plant("slider")
    agent = SafeAgent(problem)
    plant = Plant(problem, state=np.array(state))
    modes = []
    for _ in range(100):
        action = agent.step(plant.state)
        plant.step(action)
        modes.append(agent.mode)
        assert abs(action[0]) <= 20
    assert (modes[0], modes[-1]) == ("recovery", "optimal")
    assert plant.state[0] == pytest.approx(0.5, abs=0.04)


def test_any_state_gets_a_finite_command_within_the_limits():
    agent = SafeAgent(nonlinear_plant("tanks"))
    for state in ([0.1, 0.1], [-1, -1], [0, 0], [1e12, 0.1], [np.nan, 0], [0.1, 0.1], [0.1, 0.1]):
        assert 0 <= agent.step(state)[0] <= 1
    assert agent.mode != "idle"


def test_a_shove_is_a_breach_and_w_grows_to_hold_it():
    def event(sample, plant, agent):
        plant.state = plant.state + np.array([0.002 * (sample == 30), 0])

    day = work(nonlinear_plant("slider"), (50, [[0.5], [-1.5]]), event=event)
    assert (day.summary["breaches"], day.violations) == (1, 0)
    assert day.agent.parameters.m[0] > 0.001
    assert faults.BREACHED not in day.agent.faults
    assert day.misses[-1] < 0.06


@pytest.mark.slow
@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("model.disturbances.push=60", "so no safe plan exists"),
        ("model.equations.velocity=1 + force^2", "no steady state"),
        ("model.equations.position=0.1 * position", "no feedback was found"),
    ],
)
def test_a_problem_with_no_tube_is_refused_with_the_cause(override, cause):
    with pytest.raises(ProblemError, match=cause):
        SafeAgent(nonlinear_plant("slider", override))


def test_saved_ranges_are_refused_once_the_unknown_is_marked_or_the_equations_differ(tmp_path):
    path = tmp_path / "parameters.json"
    work(nonlinear_plant("slider"), (45, [[0.5]])).agent.save(path)
    for override in ("model.unknowns.load.changes=true", "model.constants.friction=2"):
        with pytest.raises(ParameterError, match="another model"):
            SafeAgent(nonlinear_plant("slider", override), parameters=load_parameters(path))


@pytest.mark.parametrize("name", ["slider", "cart_pole"])
def test_in_real_time_the_command_leaves_before_the_search_and_the_plan_starts_with_it(
    name, monkeypatch
):
    problem = nonlinear_plant(name)
    searches = []
    honest = Planner.step
    monkeypatch.setattr(Planner, "step", lambda *given: searches.append(1) or honest(*given))
    agent = SafeAgent(problem)
    plant = Plant(problem)
    agent.set_target(1.5 * np.eye(len(plant.state))[0])
    agent.controller.planning_time = 1e3
    for sample in range(80):
        searches.clear()
        command = agent.controller.act(plant.state, sample * problem.sample_time)
        assert not searches
        agent.deliver(agent.controller.report())
        assert searches or agent.controller.decision.age
        np.testing.assert_allclose(agent.controller.decision.action, command, atol=1e-9)
        assert problem.limits.margins(plant.step(command), command).min() >= 0
    assert plant.state[0] > problem.limits.state_max[0] - 0.04
    assert agent.mode == "optimal" and agent.controller.version >= 2


def test_a_noise_set_of_zero_still_holds_the_error_of_the_integration():
    equations = "{position: velocity, velocity: force / 2 - 5 * sin(position) - velocity}"
    model = f"model={{continuous: true, equations: {equations}}}"
    exact = ("noise={min: [0, 0], max: [0, 0]}", "simulation.unknowns=null")
    day = work(nonlinear_plant("slider", model, *exact), (40, [[0.8], [-0.8]]))
    assert day.summary["breaches"] == 0 and day.violations == 0

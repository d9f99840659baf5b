"""Plans that are verified over several samples, judged on a plant that is not the model."""

from dataclasses import replace

import numpy as np
import pytest
import yaml
from scenarios.sensed_days import sensed_day, sensed_problem
from scenarios.steered_logs import SLIDER_FILE, problem_and_plant

from safe_rlmpc_ros import SafeAgent, load_problem
from safe_rlmpc_ros.loop import controller
from safe_rlmpc_ros.loop.health.faults import PENDING
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.sensed.drafts.draft import Draft, batches_of
from safe_rlmpc_ros.mpc.nonlinear.sensed.plan_estimator import next_estimate
from safe_rlmpc_ros.mpc.nonlinear.sensed.sensors import Sensors
from safe_rlmpc_ros.mpc.nonlinear.sensed.verifier import EstimatingVerifier

# So short that each sample verifies one of the slider's cells.
TIME_LIMIT = "mpc.time_limit=0.001"
CORNERS = [{"mass": 0.8, "lag": 0.06}, {"mass": 1.4, "lag": 0.02}]


@pytest.fixture(autouse=True)
def no_deadline(monkeypatch):
    """The time limit sets the work of a sample, but this machine's clock stops no solver."""
    monkeypatch.setattr(controller, "_deadline_in", lambda _: None)


@pytest.fixture(scope="module")
def problem():
    return load_problem(yaml.safe_load(SLIDER_FILE), [TIME_LIMIT, "learning.method=none"])


class Run:
    """The slider, with a check in each sample that the tube behind the command holds it."""

    def __init__(self, problem, is_node=True, **truth):
        self.plant = problem_and_plant("slider", **truth)[1]
        self.agent = SafeAgent(problem)
        self.agent.controller.planning_time = 1e3 if is_node else None
        self.sensors = problem.derived(Sensors)
        self.modes = []
        self.desired = None

    @property
    def decision(self):
        return self.agent.controller.decision.inner

    def step(self):
        command = self.agent.step(self.plant.measurement, self.desired)
        self.modes.append(self.agent.mode)
        assert self.agent.mode.has_plan == (self.decision.tube is not None)
        if self.agent.mode.has_plan:
            scale = self.sensors.dynamics.scale
            point = np.concatenate([self.plant.state, self.plant.motors, command])
            rows = [0, 1, 2, len(scale) - 1]
            most, least = self.decision.tube.extent[:, 0, rows] * scale[rows]
            assert ((least - 1e-9 <= point) & (point <= most + 1e-9)).all()
        self.plant.step(command)

    def until(self, condition, most=200):
        for _ in range(most):
            self.step()
            if condition():
                return
        pytest.fail(f"that did not come about: {self.plant.state}, {self.modes}")

    def until_under_way(self):
        """Run until the plant moves on a verified course, with a draft just begun."""

        def is_under_way():
            draft = self.decision.draft
            return self.plant.state[1] > 0.2 and draft is not None and draft.age == 0

        self.until(is_under_way)
        assert self.agent.mode == "optimal"


@pytest.mark.parametrize(("truth", "is_node"), [(CORNERS[0], True), (CORNERS[1], False)])
def test_the_plant_gets_near_its_limit_while_no_sample_verifies_more_than_a_cell(
    problem, truth, is_node, monkeypatch
):
    run = Run(problem, is_node, **truth)
    verified = []
    original = EstimatingVerifier._extent

    def noted(self, x, plan, cells, how):
        verified.append((len(run.modes), len(cells.radii) - 2 * how.is_guided))
        return original(self, x, plan, cells, how)

    monkeypatch.setattr(EstimatingVerifier, "_extent", noted)
    run.until(lambda: run.plant.state[0] > 0.9)
    for _ in range(40):
        run.step()
        assert 0.85 < run.plant.state[0] <= 1.0
    assert len(run.decision.search.verifier.cells.radii) > 3
    assert {cells for _, cells in verified} == {1}
    assert max(np.bincount([sample for sample, _ in verified])) <= 2
    first = run.modes.index("optimal")
    assert set(run.modes[:first]) == {"recovery"}
    assert "recovery" not in run.modes[first:]


def test_until_a_draft_is_due_the_plant_gets_the_commands_that_are_being_verified(problem):
    run = Run(problem)
    run.until(lambda: run.decision.draft is not None)
    checked = 0
    while checked < 8:
        run.until(lambda: run.decision.draft is not None and run.decision.draft.age == 0)
        draft = run.decision.draft
        plan = draft.plan
        x = draft.x
        while run.decision.draft is not None and (run.decision.draft.age or plan is draft.plan):
            command = plan.action(x)
            run.step()
            measured = run.agent.controller.sensing.observer.knowledge.measured
            x = np.append(next_estimate(run.sensors, plan, plan.estimator, x, measured), command)
            plan = plan.after(1, len(plan.points))
            np.testing.assert_allclose(run.decision.search.x, x, atol=1e-12)
            np.testing.assert_allclose(run.decision.scaled_plan.action(x), plan.action(x))
        checked += 1


def test_the_batches_hold_each_cell_once(problem):
    verifier = SafeAgent(problem).controller.mpc.inner.verifier
    cells = np.hstack([verifier.cells.centres, verifier.cells.radii])
    counts = set()
    for work in (0.0, 1e-3, 1.0):
        batches = batches_of(verifier, work)
        joined = np.vstack([np.hstack([batch.centres, batch.radii]) for batch in batches])
        assert sorted(joined.tolist()) == sorted(cells.tolist())
        counts.add(len(batches))
    assert len(counts) == 3 and min(counts) == 1 and max(counts) == len(cells)


def test_a_draft_whose_last_cell_is_unsafe_is_never_followed(problem, monkeypatch):
    run = Run(problem)
    run.until_under_way()
    original = Draft.advanced

    def with_a_light_slider_last(self):
        last = self.batches[-1]
        lighter = Cells(last.centres - [2.2, 0.0], last.radii)
        return original(replace(self, batches=(*self.batches[:-1], lighter)))

    monkeypatch.setattr(Draft, "advanced", with_a_light_slider_last)
    end = run.decision.scaled_plan.points[-1]
    for _ in range(60):
        run.step()
        assert run.agent.mode.has_plan
    assert "backup" in run.modes[-60:]
    assert np.array_equal(run.decision.scaled_plan.points[-1], end)


def miss_a_sample(run):
    run.agent.controller.interrupt(missed=1)


def kick(run):
    run.plant.state[0] -= 0.01


def get_another_command(run):
    run.agent.controller.act(run.plant.measurement, 0.0)
    run.agent.controller.report(applied=[0.5])
    run.plant.step([0.5])


@pytest.mark.parametrize("event", [miss_a_sample, kick, get_another_command])
def test_what_a_tube_does_not_cover_ends_the_course_and_its_draft(problem, event):
    run = Run(problem)
    run.until_under_way()
    event(run)
    run.step()
    assert run.agent.mode == "recovery"
    assert PENDING in run.agent.faults
    assert run.decision.draft is None or run.decision.draft.age == 0


def test_the_guarantee_comes_back_after_a_missed_sample_at_speed(problem):
    run = Run(problem)
    run.until_under_way()
    miss_a_sample(run)
    run.until(lambda: run.agent.mode == "optimal", most=40)
    run.until(lambda: run.plant.state[0] > 0.9)


def test_ranges_that_reopen_end_a_course_that_was_verified_for_narrower_ones():
    run = Run(load_problem(yaml.safe_load(SLIDER_FILE), [TIME_LIMIT]))
    run.until(lambda: np.ptp(run.agent.unknowns["mass"]) < 0.2)
    run.until(lambda: run.decision.age == 2)
    run.agent.expect_change(0.1)
    run.step()
    assert run.agent.mode == "recovery"
    run.until(lambda: run.agent.mode == "optimal", most=60)


def test_a_narrower_limit_is_worked_towards_with_the_file_s_limits_guaranteed(problem):
    run = Run(problem)
    run.until(lambda: run.plant.state[0] > 0.6)
    run.agent.set_limits({"position": [-1.0, 0.3]})
    since = len(run.modes)
    run.until(lambda: run.agent.mode == "optimal")
    assert run.plant.state[0] < 0.3
    assert set(run.modes[since:-1]) == {"backup"}


def test_a_desired_command_is_drafted_too(problem):
    run = Run(problem)
    run.desired = [3.0]
    run.until(lambda: run.plant.state[0] > 0.1, most=300)
    assert run.decision.age > 8
    assert "recovery" not in run.modes[run.modes.index("optimal") :]


def test_a_draft_is_not_followed_into_a_wall_that_came_while_it_was_verified():
    body = "body={position: [position, velocity], radius: 0.01}"
    run = Run(load_problem(yaml.safe_load(SLIDER_FILE), [TIME_LIMIT, "learning.method=none", body]))

    def reaches():
        tubes = (run.decision.tube, run.decision.draft.so_far)
        return [tube.extent[0, :, 0].max() * run.sensors.dynamics.scale[0] for tube in tubes]

    run.until(lambda: run.agent.mode == "optimal")
    run.until(
        lambda: run.decision.draft and run.decision.draft.has_passed and np.diff(reaches()) > 0.2
    )
    wall = float(np.mean(reaches()))
    end = run.decision.scaled_plan.points[-1]
    run.agent.set_obstacles({"wall": {"plane": {"point": [wall, 0], "normal": [-1, 0]}}})
    run.step()
    assert np.array_equal(run.decision.scaled_plan.points[-1], end)
    for _ in range(100):
        run.step()
        assert run.agent.mode.has_plan
        assert run.plant.state[0] < wall - 0.01


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["cart_pole", "two_link_arm", "planar_quadrotor"])
def test_a_day_within_the_nodes_time_limit(name):
    def as_a_node(_, plant, agent):
        agent.controller.planning_time = 1e3

    day = sensed_day(name, problem=sensed_problem(name, "mpc.time_limit=0.02"), event=as_a_node)
    assert (day.violations, day.lost) == (0, set())
    assert max(day.misses) < 0.1
    assert day.modes["recovery"] < 70

"""The switch protocol over a network that delays, drops, repeats and reorders, with restarts."""

import json
import random
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plants import SCALAR, published
from runs import run

from safe_rlmpc_ros import TubeMpc, load_problem
from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.loop.agent import READERS
from safe_rlmpc_ros.loop.controller import Controller
from safe_rlmpc_ros.loop.learner import Learner
from safe_rlmpc_ros.loop.protocol.codec import decode, encode
from safe_rlmpc_ros.loop.protocol.messages import Proposal, Status, Verdict
from safe_rlmpc_ros.loop.protocol.tick import Tick
from safe_rlmpc_ros.loop.supervisor import Supervisor
from safe_rlmpc_ros.simulation.plant import Plant

ROLES = {"controller": Controller, "learner": Learner, "supervisor": Supervisor}


class Network:
    """Carries every message in its protocol form, and checks each switch."""

    def __init__(self, problem, is_feasible, seed):
        self.problem = problem
        self.is_feasible = is_feasible
        self.random = random.Random(seed)
        self.roles = {name: role(problem) for name, role in ROLES.items()}
        self.plant = Plant(problem, seed)
        self.now = 0
        self.in_flight = []
        self.grants = set()
        self.make_reliable()

    def make_reliable(self):
        self.loss = 0
        self.repeats = 0
        self.delay = 0

    def due(self):
        return [i for i, entry in enumerate(self.in_flight) if entry[0] <= self.now]

    def send(self, messages):
        for message in messages:
            if isinstance(message, Tick):
                copy = Tick.from_array(message.to_array(), self.problem)
            else:
                copy = decode(encode(message, self.problem), type(message), self.problem)
            for reader in READERS[type(message)]:
                copies = (self.random.random() >= self.loss) + (self.random.random() < self.repeats)
                for _ in range(copies):
                    self.in_flight.append(
                        (self.now + self.random.randint(0, self.delay), reader, copy)
                    )

    def step(self):
        controller = self.roles["controller"]
        state = self.plant.state
        before = controller.mpc
        self.plant.step(controller.act(state, self.now))
        messages = controller.report()
        if controller.mpc is not before:
            assert messages[-1].active in self.grants
            assert self.is_feasible(controller, state)
        self.send(messages)
        while self.due():
            index = self.random.choice(self.due()) if self.delay else self.due()[0]
            _, reader, message = self.in_flight.pop(index)
            if reader == "controller" and getattr(message, "decision", None) == "granted":
                self.grants.add(message.proposal.key)
            self.send(self.roles[reader].receive(message))
        self.now += 1
        return messages[-1]

    def storm(self, faults, steps, each_step=lambda: None):
        self.loss, self.repeats, self.delay, restarts = faults
        for step in range(steps):
            for name in (name for when, name in restarts if when == step):
                self.roles[name] = ROLES[name](self.problem)
            each_step()
            self.step()
        self.make_reliable()


FAULTS = st.tuples(
    st.floats(0, 0.6),
    st.floats(0, 0.4),
    st.integers(0, 12),
    st.lists(st.tuples(st.integers(0, 99), st.sampled_from(sorted(ROLES))), max_size=5),
)


def in_scalar_region(controller, state):
    theta = controller.mpc.parameters
    return -(0.1 * (10 - theta.K / 2) - 0.01) / 0.1 - 1e-12 <= state[0] <= 0.1


def in_the_papers_feasible_set(controller, state):
    """Whether the paper's MPC has a plan too, with the tube and the reference that were chosen."""
    theta = controller.decision.tracker.mpc.parameters.with_reference(controller.plan.reference)
    return TubeMpc(controller.problem, theta).solve(state).feasible


@pytest.mark.slow
@settings(max_examples=25)
@given(FAULTS, st.integers(0, 1000))
def test_the_scalar_example_survives_any_network(faults, seed):
    network = Network(load_problem(SCALAR), in_scalar_region, seed)
    network.storm(faults, 100)
    assert all(network.step().mode == "optimal" for _ in range(200))
    assert pytest.approx(11, abs=1e-6) == network.roles["controller"].mpc.parameters.K


@pytest.mark.sweep
@settings(max_examples=12)
@given(FAULTS, st.integers(0, 1000), st.sampled_from(["backtracking", "constrained"]))
def test_a_tube_with_moving_targets_survives_any_network(faults, seed, update):
    near = ("mpc.horizon=3", "simulation.initial_state=[0, 0]", "learning.batch=10")
    problem = published("double_integrator", *near, f"learning.update={update}")
    network = Network(problem, in_the_papers_feasible_set, seed)

    def move_target():
        if network.now % 25 == 10:
            # Both hear the topic, and either may miss a message.
            target = [network.random.choice([-3, 3]), 0]
            for role, hear in (("controller", "set_target"), ("supervisor", "keep_target")):
                if network.random.random() >= network.loss:
                    getattr(network.roles[role], hear)(target)

    network.storm(faults, 100, move_target)
    versions = [network.step().version for _ in range(100)]
    assert versions[-1] > versions[-30]


def granted_optimum(problem):
    controller = Controller(problem)
    optimum = replace(controller.mpc.parameters, K=11.0, a_s=0.9)
    proposal = Proposal(optimum, 1, controller.status().key, 1.0, "learning", 0)
    return controller, proposal


def tick_at(controller, state):
    controller.interrupt()
    controller.act([state], 0.0)
    return controller.report()[-1]


def test_a_candidate_that_was_feasible_when_granted_waits_until_it_is_feasible_again():
    problem = load_problem(SCALAR)
    controller, proposal = granted_optimum(problem)
    supervisor = Supervisor(problem)
    supervisor.receive(controller.status())
    controller.receive(*supervisor.receive(proposal))
    (grant,) = supervisor.receive(tick_at(controller, -4.3))
    assert grant.decision == "granted"
    assert controller.version == 0
    controller.receive(grant)
    late = tick_at(controller, -4.5)
    assert (late.version, late.candidate_feasible, late.mode) == (0, False, "optimal")
    assert tick_at(controller, -4.3).version == 1


def test_a_grant_does_not_cover_a_residual_that_came_after_it():
    controller, proposal = granted_optimum(load_problem(SCALAR))
    tick_at(controller, 0.0)
    controller.receive(Verdict(proposal, "granted"))
    controller.act([0.05], 0.1)
    tick = controller.report()[-1]
    assert (tick.breach, tick.version) == (True, 0)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"H": np.diag([1.0, -0.01, 0.01])}, "not positive definite"),
        ({"x_r": [0.0, 0.5]}, "not a steady state"),
        ({"x_r": [-0.99, 0.0]}, "no safe plan"),
        ({"m": [0.005] * 4}, "leaves out a residual"),
        ({"M": [[1, 0], [1, 1], [0, 1], [1, 2]]}, "unbounded"),
        ({"H": np.eye(2)}, "shape"),
        ({"x_r": [0.5, 0.0]}, "cost would rise"),
    ],
)
def test_the_supervisor_refuses_unsafe_and_worse_proposals(change, cause):
    supervisor = run(published("double_integrator", "learning.method=none"), 150).agent.supervisor
    status = supervisor.status
    proposal = Proposal(replace(status.parameters, **change), 1, status.key, 1.0, "breach", 0)
    (verdict,) = supervisor.receive(proposal)
    assert verdict.decision == "refused"
    assert cause in verdict.cause


def test_a_restarted_controller_gets_the_evidence_and_the_parameters_back():
    agent = run(published("double_integrator"), 400).agent
    agent.deliver(agent.supervisor.set_paused(True))
    learned = agent.parameters
    count = agent.supervisor.evidence.count
    agent.controller = Controller(agent.problem)
    state = learned.x_r + np.array([0.1, 0.0])
    for _ in range(10):
        state = agent.problem.model.predict(state, agent.step(state))
    assert agent.controller.monitor.evidence.count >= count
    assert agent.parameters.has_policy_of(learned)


def test_a_stray_controller_does_not_stall_learning():
    def stray(step, agent, plant):
        if step == 50:
            agent.deliver([Controller(agent.problem).status()])

    ticks = run(published("double_integrator"), 200, before_step=stray).sent(Tick)
    assert ticks[-1].version > ticks[-50].version


def test_roles_that_loaded_different_problems_refuse_each_other():
    problem = published("double_integrator")
    other = published("double_integrator", "constraints.input_max=[9]")
    result = run(problem, 2)
    with pytest.raises(MessageError, match="fingerprint"):
        decode(encode(result.sent(Status)[0], problem), Status, other)
    for role in (Learner(other), Supervisor(other)):
        with pytest.raises(MessageError, match="another model"):
            role.receive(result.sent(Tick)[0])


def places(value, path=()):
    yield path
    if isinstance(value, (dict, list)):
        for key in value if isinstance(value, dict) else range(min(len(value), 1)):
            yield from places(value[key], (*path, key))


def test_no_damaged_field_of_any_message_does_more_than_get_it_refused():
    result = run(published("double_integrator", "learning.update=constrained"), 22)
    problem = result.agent.problem
    refused = 0
    for kind in (Status, Proposal, Verdict):
        text = encode(result.sent(kind)[0], problem)
        for *parents, last in list(places(json.loads(text)))[1:]:
            for junk in (None, "x", [], {}, -1, 1e99, float("nan"), [[1.0]], 10**400):
                content = json.loads(text)
                holder = content
                for key in parents:
                    holder = holder[key]
                holder[last] = junk
                roles = {name: ROLES[name](problem) for name in READERS[kind] if name != "learner"}
                try:
                    message = decode(json.dumps(content), kind, problem)
                    for name, role in roles.items():
                        role.receive(result.sent(Status)[0] if kind is Proposal else message)
                        role.receive(message)
                        assert name != "controller" or np.isfinite(role.act([0, 0], 0.0)).all()
                except MessageError:
                    refused += 1
    assert refused > 300

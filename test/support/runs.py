"""Closed-loop runs for the tests. Limits and cost are recomputed here, from the problem alone."""

from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros import SafeAgent
from safe_rlmpc_ros.loop.record.recorder import Recorder
from safe_rlmpc_ros.simulation.plant import Plant


@dataclass
class Run:
    agent: SafeAgent
    states: np.ndarray
    actions: np.ndarray
    messages: list
    summary: dict

    @property
    def violations(self):
        return len(self.violating_samples)

    @property
    def violating_samples(self):
        limits = self.agent.problem.limits
        broken = (self.states < limits.state_min) | (self.states > limits.state_max)
        clipped = ~((self.actions >= limits.input_min) & (self.actions <= limits.input_max))
        return np.flatnonzero(broken.any(axis=1) | clipped.any(axis=1))

    @property
    def final_cost(self):
        cost = self.agent.problem.cost
        ds = self.states[-400:] - cost.state_target
        da = self.actions[-400:] - cost.input_target
        stage = np.einsum("ti,ij,tj->t", ds, cost.state_weight, ds)
        return float((stage + np.einsum("ti,ij,tj->t", da, cost.input_weight, da)).mean())

    def sent(self, kind):
        return [message for message in self.messages if isinstance(message, kind)]


def run(problem, steps, seed=0, noise=None, before_step=None, plant=None, **agent_options):
    recorder = Recorder(problem)
    messages = []

    def listen(message):
        recorder(message)
        messages.append(message)

    agent = SafeAgent(problem, seed, listener=listen, **agent_options)
    plant = plant or Plant(problem, seed, noise)
    states = []
    actions = []
    for step in range(steps):
        if before_step:
            before_step(step, agent, plant)
        states.append(plant.state)
        actions.append(agent.step(plant.state))
        plant.step(actions[-1])
    return Run(agent, np.array(states), np.array(actions), messages, recorder.summary())

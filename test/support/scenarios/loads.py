"""Plants under a load that reverses, and 15% heavier than their files say. The physics is here."""

from __future__ import annotations

import numpy as np

from safe_rlmpc_ros import SafeAgent, load_problem

MOMENTS = 4
SAMPLE_TIME = 0.05
MASS = 2.3
TARGET = 0.5
# The pull of gravity on each kilogram, which the input must hold.
GRAVITY = {"cart": 0.0, "pendulum": 2.0}


def loaded_problem(name, *overrides, is_declared=True):
    """Return a file whose mass is an unknown, or else 2 kg with the error left to the push."""
    mass = {"unknowns": {"mass": {"min": 1.6, "max": 2.4}}}
    acceleration = f"(force + push - velocity) / mass - {GRAVITY[name]} * sin(position)"
    return load_problem(
        {
            "version": 1,
            "sample_time": SAMPLE_TIME,
            "states": ["position", "velocity"],
            "inputs": ["force"],
            "model": {
                "continuous": True,
                **(mass if is_declared else {"constants": {"mass": 2.0}}),
                "disturbances": {"push": 0.6 if is_declared else 2.0},
                "equations": {"position": "velocity", "velocity": acceleration},
            },
            "constraints": {
                "state_min": [-1.0, -1.5],
                "state_max": [1.0, 1.5],
                "input_min": [-10.0],
                "input_max": [10.0],
            },
            "cost": {"state_weight": [10.0, 1.0], "input_weight": [0.05]},
            "noise": {"min": [-1e-4, -2e-3], "max": [1e-4, 2e-3]},
            "mpc": {"horizon": 20},
        },
        overrides,
    )


class LoadedPlant:
    """A cart or a pendulum in closed loop, from rest at zero. A sensor counts in whole steps."""

    def __init__(self, name, problem, target=TARGET):
        self.agent = SafeAgent(problem)
        self.agent.set_target([target, 0.0])
        self.state = np.zeros(2)
        self.modes = set()
        self._gravity = GRAVITY[name]

    def run(self, samples, load, drift=0.0):
        """Return the positions under a force of `load` N, and a `drift` that no force explains."""
        positions = []
        for _ in range(samples):
            force = self.agent.step(self._measured())[0] + load
            self.modes.add(str(self.agent.mode))
            step = SAMPLE_TIME / MOMENTS
            for _ in range(MOMENTS):
                halfway = self.state + step / 2 * self._slope(self.state, force)
                self.state = self.state + step * self._slope(halfway, force)
            self.state = self.state + np.array([drift, 0.0])
            positions.append(self.state[0])
        return np.array(positions)

    def _measured(self):
        noise = self.agent.problem.sensors.get("position")
        if noise is None:
            return self.state
        return 2 * noise * np.round(self.state[:1] / (2 * noise) + 0.3) - 0.6 * noise

    def _slope(self, state, force):
        position, velocity = state
        return np.array([velocity, (force - velocity) / MASS - self._gravity * np.sin(position)])

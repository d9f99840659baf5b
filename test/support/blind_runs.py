"""Recorded runs in which given commands drive a simulated plant, whatever is in its way."""

import numpy as np

from safe_rlmpc_ros import SafeAgent
from safe_rlmpc_ros.loop.record.recorder import Recorder
from safe_rlmpc_ros.simulation.plant import Plant


def drive_blindly(problem, commands, folder=None, is_judged=True, first_time=0.0):
    """Return the closed recorder. Unless it `is_judged`, that has only the controller's view."""
    plant = Plant(problem)
    recorder = Recorder(problem, folder, **({"judge": plant.judge} if is_judged else {}))
    agent = SafeAgent(problem, listener=recorder)
    for sample, command in enumerate(commands):
        plant.world.inform(agent.controller.surroundings, plant.state)
        agent.observe(plant.measurement, command, first_time + sample * problem.sample_time)
        plant.step(np.array(command, dtype=float))
    recorder.close()
    return recorder

"""A Panda shuttles a load of unknown mass between two poses, and speeds up as it learns.

Run it with a folder for the report: python examples/learning_arm.py out/demo-arm
"""

import sys
from pathlib import Path

import numpy as np

from safe_rlmpc_ros import SafeAgent, load_problem
from safe_rlmpc_ros.loop.record.folder import new_run
from safe_rlmpc_ros.loop.record.recorder import Recorder
from safe_rlmpc_ros.report import write_report
from safe_rlmpc_ros.resources import find_problem
from safe_rlmpc_ros.simulation.plant import Plant

POSES = np.array([[1.0, -0.1, 0.3, -1.7, 0.5, 1.8, 1.3], [0, -0.5, 0, -2.0, 0, 1.6, 0.8]])
MOVES = 8
# A move is over when every joint is this near, in radians, or after this many seconds.
ARRIVAL = 0.01
LONGEST_MOVE = 20.0


def move(agent: SafeAgent, plant: Plant, target: np.ndarray) -> float:
    """Go to a pose, and return how many seconds that took."""
    period = agent.problem.sample_time
    agent.set_target(target)
    seconds = 0.0
    while np.abs(plant.state[:7] - target).max() > ARRIVAL and seconds < LONGEST_MOVE:
        plant.step(agent.step(plant.measurement))
        seconds += period
    return seconds


def main(out: Path) -> None:
    """Print each move's time and what is known of the load, and write the report."""
    problem = load_problem(find_problem("panda"))
    plant = Plant(problem)
    print(f"The load weighs {plant.unknowns[0]:g} kg. The controller is told only 0 to 2 kg.")
    with new_run(out) as draft:
        recorder = Recorder(problem, draft, judge=plant.judge)
        agent = SafeAgent(problem, listener=recorder, simulated=True)
        for index in range(MOVES):
            seconds = move(agent, plant, POSES[index % 2])
            low, high = agent.unknowns["payload_mass"]
            print(
                f"move {index + 1}: {seconds:5.2f} s, load {low:.2f} to {high:.2f} kg", flush=True
            )
        agent.deliver([agent.controller.status()])
        recorder.close()
        write_report(problem, draft)
    print(f"violations: {recorder.summary()['violations']}\nreport: {out / 'report.html'}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out/demo-arm"))

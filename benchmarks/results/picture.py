"""Draw the README's picture: the arm learns its load, picks up another, and learns again."""

import numpy as np
from scenarios.days import DAYS, Day, nonlinear_plant, work

from benchmarks.support.common import ROOT
from safe_rlmpc_ros import SafeAgent
from safe_rlmpc_ros.report import canvas
from safe_rlmpc_ros.simulation.plant import Plant

LOADS = (0.4, 0.8)  # kg, before and after the pick-up
PICK_UP = 180  # the sample at which the load changes
ARRIVED = 0.05  # radians


def move_times(day: Day) -> list[float]:
    """Return the seconds until both joints stay near each target, or near the limit before it.

    A move that has not arrived when the next target comes counts with all of its time.
    """
    problem = day.agent.problem
    samples, targets = DAYS["two_link_arm"]
    goals = np.clip(targets, problem.limits.state_min[:2], problem.limits.state_max[:2])
    errors = day.states[:, :2].reshape(len(goals), samples, 2) - goals[:, None]
    is_away = np.abs(errors).max(axis=2) > ARRIVED
    return [problem.sample_time * (np.flatnonzero(move).max(initial=-1) + 1) for move in is_away]


def main() -> None:
    """Run the day with and without learning, and save the figure."""
    ranges = []

    def event(sample: int, plant: Plant, agent: SafeAgent) -> None:
        plant.unknowns[0] = LOADS[sample >= PICK_UP]
        ranges.append(agent.unknowns["load"])

    learning = nonlinear_plant("two_link_arm")
    fixed = nonlinear_plant("two_link_arm", "learning.method=none")
    days = [work(problem, DAYS["two_link_arm"], event=event) for problem in (fixed, learning)]
    samples = np.arange(len(days[0].states))
    time = samples * learning.sample_time
    with canvas.styled():
        figure, (load, angle, rate) = canvas.panels(3, 3, 2.1)
        low, high = np.transpose(ranges[len(time) :])
        load.fill_between(time, low, high, step="post", fc="#cfe6f5", ec=canvas.BLUE)
        load.step(
            time, np.take(LOADS, samples >= PICK_UP), ":", color=canvas.INK, label="true load"
        )
        load.set(title="Range of the unknown load, kg", xlabel="time, s")
        for panel, index, title in (
            (angle, 0, "Shoulder angle, rad"),
            (rate, 2, "Shoulder speed, rad/s"),
        ):
            panel.plot(time, days[0].states[:, index], color=canvas.ORANGE, label="no learning")
            panel.plot(time, days[1].states[:, index], color=canvas.BLUE, label="learning")
            for limit in (learning.limits.state_min[index], learning.limits.state_max[index]):
                panel.axhline(limit, color=canvas.RED, ls="--", lw=0.9, label="limit")
            panel.set(title=title, xlabel="time, s")
        canvas.legend(figure).savefig(ROOT / "docs" / "images" / "two_link_arm.png", dpi=110)
    for name, day in zip(("no learning", "learning"), days, strict=True):
        moves = ", ".join(f"{seconds:.2f}" for seconds in move_times(day))
        print(f"{name}: moves of {moves} s, cost {day.cost:.4g}, {day.violations} violations")


if __name__ == "__main__":
    main()

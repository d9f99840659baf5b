"""Draw the README's picture: the arm learns its load, picks up another, and learns again."""

import numpy as np

from benchmarks.common import ROOT
from benchmarks.days import DAYS, nonlinear_plant, work
from safe_rlmpc_ros import SafeAgent
from safe_rlmpc_ros.report import canvas
from safe_rlmpc_ros.simulation.plant import Plant

LOADS, PICK_UP = (0.4, 0.8), 180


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
        load.set(title="What the load may be, kg", xlabel="time, s")
        for panel, index, title in ((angle, 0, "Shoulder, rad"), (rate, 2, "Its rate, rad/s")):
            panel.plot(time, days[0].states[:, index], color=canvas.ORANGE, label="no learning")
            panel.plot(time, days[1].states[:, index], color=canvas.BLUE, label="learning")
            for limit in (learning.limits.state_min[index], learning.limits.state_max[index]):
                panel.axhline(limit, color=canvas.RED, ls="--", lw=0.9, label="limit")
            panel.set(title=title, xlabel="time, s")
        canvas.legend(figure).savefig(ROOT / "docs" / "images" / "two_link_arm.png", dpi=110)
    print("violations:", [day.violations for day in days], "cost:", [day.cost for day in days])


if __name__ == "__main__":
    main()

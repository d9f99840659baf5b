"""The shipped base with a lidar, through the commands that a user would run."""

import json

import numpy as np
import pytest
from plants import example

from safe_rlmpc_ros.cli import main
from safe_rlmpc_ros.simulation.monte_carlo import Study, conclude


@pytest.mark.slow
def test_a_careless_driver_comes_close_to_what_only_the_lidar_sees_and_touches_nothing(tmp_path):
    assert main(["simulate", "lidar_base", "--steps", "170", "--out", str(tmp_path)]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["violations"] == 0
    table = np.loadtxt(tmp_path / "trajectory.csv", delimiter=",", skiprows=1, usecols=range(6))
    time, x, _, _, speed, _ = table.T
    # The east wall is at 4 m, and the body's radius is 0.2 m.
    assert 3.7 < x.max() < 3.8
    assert 0.1 < speed[time > 12].max() <= 0.15
    scenes = json.loads((tmp_path / "scenes.json").read_text())["scenes"]
    assert any(scene["tube"] and scene["points"] and scene["obstacles"] for scene in scenes)
    assert "The robot ran into nothing" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_a_study_starts_clear_of_what_only_the_lidar_sees():
    walls = {
        f"wall {x} {y}": {"plane": {"point": [x, y], "normal": [-x, -y]}}
        for x, y in ((1, 0), (-1, 0), (0, 1), (0, -1))
    }
    problem = example("cart_in_a_room", f"simulation.lidar={json.dumps({'obstacles': walls})}")
    runs = [Study(problem, None, steps=3, seed=0, learn=False)(run) for run in range(6)]
    starts = np.abs([run["start"] for run in runs])
    assert 0.3 < starts.max() < 0.9
    result = conclude(runs, 0.95)
    assert result["violations"] == 0 and 0 < result["least_clearance"] < 0.9

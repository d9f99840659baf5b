"""Each tutorial runs as written, and does what its text promises.

`test/support/tutorials.py` takes the same steps from a fresh install.
"""

import json
import re
from pathlib import Path

import log_writing as logs
import numpy as np
import pytest
import tutorials
from scipy.linalg import expm
from tutorials import BAG, ROOT, SIMULATED_LOG, Command, File, Program

from safe_rlmpc_ros import load_problem
from safe_rlmpc_ros.cli import main

MASS = 2.4


def record_bag(topics):
    """Stand in for `ros2 bag record`, on a slider that shares no code with the package."""
    step = expm(0.05 * np.array([[0, 1, 0], [0, -1 / MASS, 1 / MASS], [0, 0, 0]]))[:2]
    generator = np.random.default_rng(0)
    state = np.zeros(2)
    events = []
    for time in logs.WALL + 0.05 * np.arange(200):
        force = generator.uniform(-8, 8) - state @ [10, 5]
        events.append((time + 0.001, topics[0], logs.joints(time, slider=state)))
        events.append((time + 0.003, topics[1], logs.numbers([force])))
        state = step @ [*state, force + generator.uniform(-0.4, 0.4)]
    logs.write_bag(Path(BAG), events, "mcap")


@pytest.fixture
def follow(tmp_path, monkeypatch, capsys):
    """Return a function that follows a page, and gives each command's output and Python's names."""
    monkeypatch.chdir(tmp_path)

    def run(name):
        printed = {}
        names = {}
        for step in tutorials.steps(tutorials.text_of(name)):
            match step:
                case File(path, text):
                    Path(path).write_text(text, encoding="utf-8")
                case Program(code):
                    exec(code, names)
                case Command(["safe-rlmpc", *words]):
                    assert main(words) == 0, words
                    printed[words[0]] = capsys.readouterr().out
                case Command(["ros2", "bag", "record", "-o", _, *topics]):
                    record_bag(topics)
                case Command(words):
                    assert words[:2] == ["pip", "install"]
        return printed, names

    return run


def claim(name, pattern):
    return float(re.search(pattern, " ".join(tutorials.text_of(name).split()))[1])


def summary(folder):
    assert Path(folder, "report.html").exists()
    return json.loads(Path(folder, "summary.json").read_text())


def test_every_tutorial_is_followed_and_begins_by_installing():
    pages = {path.stem for path in (ROOT / "docs").glob("tutorial*.md")}
    assert pages == {f"tutorial-{name}" for name in tutorials.NAMES}
    for name in tutorials.NAMES:
        first, *_ = tutorials.steps(tutorials.text_of(name))
        assert first.words[:2] == ["pip", "install"]


@pytest.mark.sweep
def test_a_plant_is_learned_from_its_equations_and_from_a_bag(follow):
    printed, _ = follow("plant")
    tube = float(re.search(r"^position <= 1 +\S+ +(\S+)", printed["check"], re.MULTILINE)[1])
    assert tube < claim("plant", r"under (\S+) cm") / 100
    low, high = summary("out/sim")["unknowns"]["mass"]
    assert low <= MASS <= high < low + claim("plant", r"under (\S+) kg")
    assert summary("out/sim")["violations"] == 0

    assert "position[slider]" in printed["inspect"]
    fitted = load_problem("fitted.yaml")
    assert fitted.equations is None
    assert fitted.model.B[1, 0] == pytest.approx(0.05 / MASS, rel=0.1)
    assert "rms error" in printed["identify"] and "rms change" in printed["identify"]
    assert summary("out/learned")["updates_applied"] > 0
    assert printed["validate"].endswith("violations: 0\n")
    assert f"`{SIMULATED_LOG}`" in tutorials.text_of("plant") and Path(SIMULATED_LOG).exists()


@pytest.mark.slow
def test_a_base_goes_round_the_pillar_and_stops_short_of_the_wall(follow):
    printed, names = follow("base")
    assert printed["simulate"].endswith("violations: 0\n")
    assert summary("out/base")["target_reached"]
    x, y = np.loadtxt("out/base/trajectory.csv", delimiter=",", skiprows=1, usecols=(1, 2)).T
    assert np.hypot(x - 1.5, y - 0.1).min() > 0.4
    assert 0.7 < names["state"][0] < 0.8

    # The last step's lines for Nav2 are accepted too.
    lines = re.findall(r"`((?:desired|trajectory): \{.*?\})`", tutorials.text_of("base"))
    assert len(lines) == 2
    for line in lines:
        load_problem("base.yaml", ["signals." + line.replace(": ", "=", 1)])


@pytest.mark.sweep
def test_an_arm_keeps_clear_of_the_table_and_reaches_its_tool_target(follow):
    pinocchio = pytest.importorskip("pinocchio", reason="needs safe_rlmpc_ros[arm-examples]")
    printed, names = follow("arm")
    assert printed["simulate"].endswith("violations: 0\n")
    assert 0 < summary("out/arm")["least_clearance"] < 0.05
    assert min(high - low for low, high in summary("out/arm")["unknowns"].values()) < 0.07

    model = pinocchio.buildModelFromXML(names["problem"].robot.urdf)
    data = model.createData()
    pinocchio.framesForwardKinematics(model, data, names["arm"].measurement)
    tool = data.oMf[model.getFrameId("tool0")].translation
    assert tool == pytest.approx([0.3, 0.4, 0.3], abs=0.02)
    assert f"wrote {Path('identified.yaml')}" in printed["identify"]

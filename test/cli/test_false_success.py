"""Runs that fail must not look as if they had succeeded, and slow commands must not look dead."""

import fcntl
import html
import json
import os
import pty
import re
import select
import struct
import subprocess
import sys
import termios

import pytest
from advice_text import SLUGGISH, causes, flags, offered_changes

from safe_rlmpc_ros.cli import main

PENDULUM = SLUGGISH / "weak_pendulum.yaml"
# The level of a tank that drains by a root, started below empty. The pump's lag is not to blame.
DRAINING = [
    "states=[flow, level]",
    "model.equations={flow: force - flow, level: 0.5 + flow - sqrt(level)}",
    "constraints={flow: [-1, 1], level: [0.01, 2], force: [-1, 1]}",
    "cost.state_target=[0, 0.25]",
]


def simulate(capsys, folder, problem, steps, *overrides):
    """Return the exit status, what was printed, the summary and the report."""
    status = main(
        ["simulate", str(problem), *flags(overrides), "--steps", str(steps), "--out", str(folder)]
    )
    summary = json.loads((folder / "summary.json").read_text())
    return status, capsys.readouterr(), summary, (folder / "report.html").read_text("utf-8")


def headline(page):
    grade, text = re.search(r'<p class="verdict (\w+)">(.*?)</p>', page).groups()
    return grade, html.unescape(text)


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    """Drawing takes longer than these short runs do."""
    monkeypatch.setattr("safe_rlmpc_ros.report.page.plots_for", lambda _: [])


@pytest.mark.parametrize(
    ("name", "overrides", "message"),
    [
        ("divides_by_speed", [], "model.equations.speed: it is not finite at speed = 0, power ="),
        (
            "horizon",
            [*DRAINING, "simulation.initial_state=[0, -0.1]"],
            "model.equations.level: it is not finite at flow = 0, level = -0.1",
        ),
        (
            "horizon",
            [*DRAINING, "simulation.initial_state=[-3, 0.02]"],
            "model.equations.level: it is not finite within a sample of flow = -3, level = 0.02",
        ),
    ],
)
def test_equations_that_are_not_finite_end_a_simulation_with_an_error(
    capsys, tmp_path, name, overrides, message
):
    path = SLUGGISH / f"{name}.yaml"
    status, printed, summary, page = simulate(capsys, tmp_path, path, 50, *overrides)
    assert status == 2 and message in printed.err and "violations: 0" not in printed.out
    assert message in summary["error"]
    assert headline(page)[0] == "bad" and message in headline(page)[1]


def test_a_linear_plant_that_diverges_in_a_state_without_limits_is_an_error(capsys, tmp_path):
    unstable = ["model.A=[[3]]", "model.offset=[0]", "constraints={power: [-1000, 1000]}"]
    unstable += ["noise={min: [-0.1], max: [0.1]}", "cost.state_target=[0]"]
    status, printed, _, _ = simulate(capsys, tmp_path, SLUGGISH / "tube.yaml", 60, *unstable)
    assert status == 2 and "the plant diverged, with temperature" in printed.err


@pytest.mark.sweep
def test_the_summary_and_the_report_say_that_the_pendulum_hangs_short_and_why(capsys, tmp_path):
    _, printed, summary, page = simulate(capsys, tmp_path, PENDULUM, 130)
    said = "target was not reached: the plant stalled, with angle 2.7 from its target"
    assert said in printed.out and causes(printed.out)[0] == "too weak an input"
    assert summary["target_reached"] is False
    assert offered_changes("\n".join(summary["advice"]))[0] == ["constraints.torque=[-8, 8]"]
    assert headline(page)[0] == "warning" and said in headline(page)[1]
    assert "torque is held at its limit of 2" in page


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "overrides", "limit"),
    [("linear_tanks", ["sensors=null"], "q"), ("tube", ["learning.method=none"], "power")],
)
def test_the_report_names_the_limit_that_the_tube_fills_and_the_key(
    capsys, tmp_path, name, overrides, limit
):
    path = SLUGGISH / f"{name}.yaml"
    _, printed, summary, page = simulate(capsys, tmp_path, path, 300, *overrides)
    for text in (printed.out, html.unescape(page)):
        assert "target was not reached" in text
        assert f"of {limit}'s range" in text and "--set 'cost.input_weight=" in text

    # The nodes leave a summary without advice.
    del summary["advice"]
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    assert main(["report", str(path), *flags(overrides), str(tmp_path)]) == 0
    assert f"of {limit}'s range" in html.unescape((tmp_path / "report.html").read_text("utf-8"))


def test_a_stall_is_reported_though_the_schedule_ends_with_a_target_in_reach(capsys, tmp_path):
    schedule = "[{duration: 150, target: [170]}, {duration: 100, target: [125]}]"
    overrides = [f"simulation.schedule={schedule}", "learning.method=none"]
    _, printed, summary, page = simulate(capsys, tmp_path, SLUGGISH / "tube.yaml", 250, *overrides)
    assert summary["target_reached"] is True
    assert "earlier in the run, the target was not reached" in printed.out
    assert headline(page)[0] == "warning"


def test_a_brisk_move_and_a_pause_in_a_trajectory_get_no_warning_and_no_advice(capsys, tmp_path):
    path = "{duration: 30, trajectory: [[0.5, 0], [0.5, 0], [0.5, 0], [1.5, 0]]}"
    schedule = f"simulation.schedule=[{path}, {{duration: 10, target: [0, 0]}}]"
    _, printed, summary, page = simulate(capsys, tmp_path, "mobile_base", 400, schedule)
    assert summary["target_reached"] is True and not summary["advice"]
    assert "target" not in printed.out.replace(str(tmp_path), "")
    assert "not reached" not in page


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("problem", "steps", "overrides"),
    [
        pytest.param("two_link_arm", 150, ["mpc.horizon=3"], marks=pytest.mark.slow),
        (SLUGGISH / "tube.yaml", 250, []),
    ],
)
def test_the_headline_on_the_cost_agrees_with_its_figures(
    capsys, tmp_path, monkeypatch, problem, steps, overrides
):
    monkeypatch.setattr("safe_rlmpc_ros.cli.simulate.advice_on_run", lambda *_: [])
    _, _, summary, page = simulate(capsys, tmp_path, problem, steps, *overrides)
    change = 1 - summary["final_cost"] / summary["baseline_cost"]
    assert change > 0.15
    assert f"lowered the cost by {change:.0%}" in headline(page)[1]


@pytest.mark.parametrize("name", ["weak_pendulum", "horizon"])
def test_check_answers_for_a_huge_horizon_without_trying_a_plan(capsys, name):
    assert main(["check", str(SLUGGISH / f"{name}.yaml"), "--set", "mpc.horizon=2000"]) == 0
    printed = capsys.readouterr().out
    assert "the tube needs" in printed and "no plan was tried" in printed


def shown_on_a_terminal(arguments, awaited):
    """Return what a command writes to a terminal until `awaited` is there, or it falls silent."""
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 100, 0, 0))
    command = [sys.executable, "-m", "safe_rlmpc_ros", *arguments]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=theirs)
    shown = b""
    try:
        while not re.search(awaited, shown) and select.select([ours], [], [], 60)[0]:
            shown += os.read(ours, 4096)
    finally:
        process.kill()
        process.wait()
        os.close(ours)
        os.close(theirs)
    return shown


@pytest.mark.slow
@pytest.mark.parametrize("name", ["weak_pendulum", "horizon"])
def test_a_slow_design_shows_a_progress_bar_on_a_terminal(name):
    arguments = ["check", str(SLUGGISH / f"{name}.yaml"), "--set", "model.delay=100"]
    bar = rb"Designing the tube: +\d+%"
    assert re.search(bar, shown_on_a_terminal(arguments, bar))


@pytest.mark.slow
def test_no_bar_goes_to_a_pipe():
    command = [sys.executable, "-m", "safe_rlmpc_ros", "check", str(SLUGGISH / "limit.yaml")]
    done = subprocess.run(command, capture_output=True, timeout=120, check=True)
    assert b"held back by" in done.stdout and not done.stderr

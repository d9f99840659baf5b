"""`check` and `simulate`, as a user runs them."""

import csv
import json
import subprocess
import sys

import pytest
from plants import DOUBLE_INTEGRATOR, PUBLISHED, ROOT, published_path

from safe_rlmpc_ros.cli import main


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    """Drawing takes longer than these short runs do."""
    monkeypatch.setattr("safe_rlmpc_ros.report.page.page", lambda _: "")


@pytest.mark.parametrize("name", PUBLISHED)
def test_check_accepts_the_published_plants(name, capsys):
    assert main(["check", str(published_path(name))]) == 0
    printed = capsys.readouterr().out
    assert "the tube needs" in printed
    # Some of the published files name no idle command, though zero would move their plants.
    assert printed.count("warning") == printed.count("there is no safety.idle_command")


def test_check_warns_of_a_simulation_that_will_not_be_safe(capsys):
    unsafe = "simulation={initial_state: [2, 0], noise: {min: [-1, 0], max: [0, 0]}}"
    assert main(["check", "double_integrator", "--set", unsafe]) == 0
    assert capsys.readouterr().out.count("warning") == 2


def test_simulate_writes_its_results_and_can_resume_from_them(tmp_path, capsys):
    names = ["--set", "states=['=1+1', 'a, b']"]
    assert (
        main(["simulate", "double_integrator", *names, "--steps", "900", "--out", str(tmp_path)])
        == 0
    )
    assert capsys.readouterr().out.endswith("violations: 0\n")
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["transitions"], summary["violations"], summary["breaches"]) == (899, 0, 0)
    assert summary["baseline_cost"] == pytest.approx(9, abs=0.05)
    with (tmp_path / "trajectory.csv").open() as file:
        header, *rows = csv.reader(file)
    assert header == ["time", "'=1+1", "a, b", "force", "cost", "version", "mode"]
    assert int(rows[-1][5]) == summary["updates_applied"]
    assert sum(float(row[4]) for row in rows[-400:]) / 400 == pytest.approx(summary["final_cost"])

    start = ["--parameters", str(tmp_path / "parameters.json")]
    assert (
        main(["simulate", "double_integrator", *start, "--steps", "500", "--out", str(tmp_path)])
        == 0
    )
    assert json.loads((tmp_path / "summary.json").read_text())["baseline_cost"] < 4.3


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["missing.yaml"], "missing.yaml: cannot be read"),
        (["double_integrator", "--set", "mpc.horizn=3"], "Did you mean horizon?"),
        (["double_integrator", "--set", "noise.max=[0.5, 0.5]"], "no safe plan"),
        (["double_integrator", "--set", "mpc.state_reference=[0, 0.3]"], "nearest steady state"),
        (["double_integrator", "--parameters", "missing.json"], "missing.json: cannot be read"),
    ],
)
def test_bad_input_gets_status_two_and_overwrites_nothing(arguments, cause, tmp_path, capsys):
    (tmp_path / "trajectory.csv").write_text("earlier")
    assert main(["simulate", *arguments, "--out", str(tmp_path)]) == 2
    assert cause in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_the_controller_imports_nothing_heavy():
    program = (
        "import sys, safe_rlmpc_ros as s; from safe_rlmpc_ros.loop.controller import Controller;"
        "c = Controller(s.load_problem(sys.argv[1])); c.act([0.8, 0], 0); c.report();"
        "print(sorted({'cvxpy', 'matplotlib', 'rclpy', 'rosbags'} & set(sys.modules)))"
    )
    command = [sys.executable, "-c", program, DOUBLE_INTEGRATOR]
    assert subprocess.check_output(command, cwd=ROOT, text=True) == "[]\n"


def test_run_says_so_where_there_is_no_ros_and_loads_no_other_command(tmp_path):
    program = (
        "import sys; sys.modules['rclpy'] = None; from safe_rlmpc_ros.cli import main;"
        "status = main(); print('safe_rlmpc_ros.cli.identify' in sys.modules); sys.exit(status)"
    )
    command = [sys.executable, "-c", program, "run", "double_integrator", "--out", tmp_path / "out"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (2, "False\n")
    assert "needs ROS 2" in result.stderr and "simulate" in result.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.sweep
def test_the_same_log_learned_twice_once_under_load_gives_the_same_parameters(tmp_path):
    record = ["--steps", "300", "--set", "learning.method=none", "--out", str(tmp_path / "log")]
    assert main(["simulate", "double_integrator", *record]) == 0
    learn = [
        "learn",
        "double_integrator",
        str(tmp_path / "log" / "trajectory.csv"),
        "--passes",
        "2",
    ]
    assert main([*learn, "--out", str(tmp_path / "calm")]) == 0
    spin = [sys.executable, "-c", "import time\nwhile time.process_time() < 60: pass"]
    load = [subprocess.Popen(spin) for _ in range(2)]
    try:
        assert main([*learn, "--out", str(tmp_path / "busy")]) == 0
    finally:
        for process in load:
            process.kill()
            process.wait()
    calm, busy = ((tmp_path / name / "parameters.json").read_text() for name in ("calm", "busy"))
    assert calm == busy
    assert json.loads(calm)["version"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["double_integrator", "gazebo_cart"])
def test_check_says_what_a_missing_floor_risks(name, capsys):
    def notes(*overrides):
        assert main(["check", name, *(f"--set={override}" for override in overrides)]) == 0
        return "no noise.floor" in capsys.readouterr().out

    assert notes("noise.floor=null")
    assert not notes("noise.floor=[0.01, 0.01]")
    assert not notes("noise.floor=null", "learning.method=none")


def test_check_does_not_warn_of_a_start_that_is_only_far_from_the_target(capsys):
    assert main(["check", str(ROOT / "test" / "data" / "jerk.yaml")]) == 0
    assert "warning" not in capsys.readouterr().out

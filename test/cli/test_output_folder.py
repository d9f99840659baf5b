"""An output folder holds one whole run, loses no earlier one, and knows whose evidence it has."""

import errno
import itertools
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import log_writing as logs
import numpy as np
import pytest
from plants import ROOT, example

from safe_rlmpc_ros import SafeAgent, load_parameters
from safe_rlmpc_ros.cli import main
from safe_rlmpc_ros.errors import SafeRlmpcError
from safe_rlmpc_ros.loop.record.folder import RUN_FILES, held, new_run

OLD = dict.fromkeys(["parameters.json", "trajectory.csv", "desired.csv"], "old")
NEW = dict.fromkeys(["parameters.json", "trajectory.csv", "truth.csv"], "new")
COMMAND = [sys.executable, "-m", "safe_rlmpc_ros", "simulate", "double_integrator"]


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    """Drawing takes longer than these short runs do."""
    monkeypatch.setattr("safe_rlmpc_ros.report.page.page", lambda _: "")


def run_in(folder):
    return {name: (folder / name).read_text() for name in RUN_FILES if (folder / name).exists()}


def write(folder, files):
    with new_run(folder) as draft:
        for name, text in files.items():
            (draft / name).write_text(text)


def command(*words):
    assert main([str(word) for word in words]) == 0


def evidence(folder):
    return json.loads((folder / "parameters.json").read_text())["evidence"]


@pytest.mark.parametrize("fault", ["kill", "full disk"])
def test_a_fault_at_any_system_call_leaves_one_whole_run(fault, tmp_path):
    def write_until(folder, last):
        calls = itertools.count()

        def hook(event, _):
            if event.startswith(("os.", "shutil.", "open")) and next(calls) == last:
                if fault == "kill":
                    os.kill(os.getpid(), signal.SIGKILL)
                raise OSError(errno.ENOSPC, "No space left on device")

        sys.addaudithook(hook)
        try:
            write(folder, NEW)
        finally:
            os._exit(int(next(calls) > last))

    seen = []
    for last in itertools.count():
        folder = tmp_path / str(last)
        write(folder, OLD)
        (folder / "notes.txt").write_text("mine")
        child = os.fork()
        if not child:
            write_until(folder, last)
        is_through = os.waitpid(child, 0)[1] == 0
        found = run_in(folder)
        seen.append(found)
        assert found in (OLD, NEW)
        with held(folder, alone=True):
            assert run_in(folder) == found
        assert {path.name for path in folder.iterdir()} - {"earlier_runs"} == {*found, "notes.txt"}
        assert not any(path.is_symlink() for path in folder.iterdir())
        assert [run_in(each) for each in folder.glob("earlier_runs/*")] == [OLD] * (found == NEW)
        if is_through:
            break
    assert seen.count(OLD) > 10 and seen.count(NEW) > 5


def test_a_file_system_without_links_is_served_too(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(Path, "symlink_to", refuse)
    monkeypatch.setattr(os, "link", refuse)
    write(tmp_path, OLD)
    write(tmp_path, NEW)
    assert (run_in(tmp_path), run_in(tmp_path / "earlier_runs" / "0001")) == (NEW, OLD)


def test_a_second_writer_is_refused(tmp_path):
    with held(tmp_path, alone=False), pytest.raises(SafeRlmpcError, match="another run is writing"):
        write(tmp_path, NEW)


def test_a_short_simulation_keeps_what_a_robot_taught(tmp_path, capsys):
    log = logs.write_csv(tmp_path / "log.csv", *logs.rollout(150))
    out = tmp_path / "out"
    command("learn", "double_integrator", log, "--out", out, "--passes", 1)
    learned = run_in(out)
    assert "simulated" not in evidence(out)
    start = ("--parameters", out / "parameters.json")
    command("simulate", "double_integrator", "--steps", 30, "--out", out, *start)
    assert str(out / "earlier_runs") in capsys.readouterr().out
    assert run_in(out / "earlier_runs" / "0001") == learned
    assert evidence(out)["simulated"] and json.loads(run_in(out)["summary.json"])["simulated"]


def test_files_that_cannot_grow_leave_the_earlier_run_and_name_the_folder(tmp_path):
    write(tmp_path, OLD)
    limited = ["sh", "-c", 'ulimit -f 16; exec "$@"', "sh", *COMMAND, "--out", str(tmp_path)]
    ended = subprocess.run(limited, cwd=ROOT, capture_output=True, text=True, timeout=300)
    assert ended.returncode == 2 and ended.stderr.startswith(f"{tmp_path}: cannot be written")
    assert run_in(tmp_path) == OLD and len(list(tmp_path.iterdir())) == len(OLD)


@pytest.mark.slow
def test_ctrl_c_ends_a_simulation_as_a_shorter_whole_run(tmp_path):
    write(tmp_path, OLD)
    words = [*COMMAND, "--steps", "20000", "--out", str(tmp_path)]
    with subprocess.Popen(
        words,
        cwd=ROOT,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        rows = tmp_path / ".draft" / "trajectory.csv"
        while process.poll() is None and not (rows.exists() and rows.stat().st_size):
            time.sleep(0.01)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate(timeout=300)[1]
    summary = json.loads((tmp_path / "summary.json").read_text())
    run = run_in(tmp_path)
    assert process.returncode == 130 and summary["baseline_cost"] is None
    assert 0 < summary["steps"] == run["trajectory.csv"].count("\n") - 1 < 20000
    assert "report.html" in run and run_in(tmp_path / "earlier_runs" / "0001") == OLD


def test_ctrl_c_while_the_libraries_load_gives_no_traceback():
    code = (
        "import signal, sys; from safe_rlmpc_ros.cli import main\n"
        "signal.signal(2, signal.default_int_handler)\n"
        "sys.addaudithook(lambda e, a: (e, *a[:1]) == ('import', 'numpy') and signal.raise_signal(2))\n"  # noqa: E501
        "sys.exit(main(['check', 'scalar']))"
    )
    ended = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, timeout=300)
    assert (ended.returncode, ended.stdout, ended.stderr) == (130, b"", b"")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "steps"), [("double_integrator", 400), ("cart_pole", 45)])
def test_a_robot_takes_no_evidence_from_a_simulation(name, steps, tmp_path):
    command("simulate", name, "--steps", steps, "--out", tmp_path)
    problem = example(name)
    theta = load_parameters(tmp_path / "parameters.json")
    first = SafeAgent(problem)
    kept = SafeAgent(problem, parameters=theta)
    robot = SafeAgent(problem, parameters=theta, simulated=False)
    assert kept.controller.monitor.evidence.is_simulated
    assert kept.unknowns != first.unknowns or not np.array_equal(theta.m, first.parameters.m)
    assert robot.unknowns == first.unknowns
    assert np.array_equal(robot.parameters.m, first.parameters.m)
    # Nor through a supervisor that outlives the simulation.
    kept.supervisor.set_paused(True)
    robot.supervisor = kept.supervisor
    robot.deliver([robot.controller.status()])
    assert not (robot.controller.orders.paused or robot.supervisor.orders.paused)
    for found in (robot.controller.monitor.evidence, robot.supervisor.evidence):
        assert (found.count, len(found.points), found.is_simulated) == (0, 0, False)


def test_learn_keeps_simulated_and_real_logs_apart(tmp_path, capsys):
    simulated = tmp_path / "simulated"
    out = tmp_path / "out"
    command("simulate", "double_integrator", "--steps", 200, "--out", simulated)
    learn = ("learn", "double_integrator", "--out", out, "--passes", 1)
    command(*learn, simulated / "trajectory.csv")
    assert evidence(out)["simulated"] and "no evidence on a robot" in capsys.readouterr().out
    log = logs.write_csv(tmp_path / "log.csv", *logs.rollout(50))
    command(*learn, log, "--parameters", simulated / "parameters.json")
    assert "learned on a simulated plant" in capsys.readouterr().err
    assert evidence(out)["count"] == 49 and "simulated" not in evidence(out)
    command(*learn, log, "--simulated")
    assert evidence(out)["simulated"]


def test_a_log_given_twice_counts_once(tmp_path, capsys):
    states, forces = logs.rollout(120)
    out = tmp_path / "out"
    learn = ("learn", "double_integrator", "--out", out, "--passes", 1, "--workers", 1)
    log = logs.write_csv(tmp_path / "log.csv", states, forces)
    later = logs.write_csv(tmp_path / "later.csv", states, forces, 50 + np.arange(120) / 10)
    part = logs.write_csv(tmp_path / "part.csv", states[:60], forces[:60])
    command(*learn, part, log, later)
    assert evidence(out)["count"] == 119
    other = logs.write_csv(tmp_path / "other.csv", *logs.rollout(30, seed=1))
    again = shutil.copy(log, tmp_path / "again.csv")
    command(*learn, again, other, "--parameters", out / "parameters.json")
    assert evidence(out)["count"] == 119 + 29
    assert "again.csv: the starting evidence holds this log" in capsys.readouterr().err


def test_a_runs_own_trajectory_is_not_counted_again(tmp_path):
    first = tmp_path / "first"
    command("simulate", "double_integrator", "--steps", 60, "--out", first)
    words = ("--parameters", first / "parameters.json", "--out", tmp_path, "--passes", 1)
    command("learn", "double_integrator", first / "trajectory.csv", *words)
    assert evidence(tmp_path)["count"] == evidence(first)["count"] == 59


def test_both_costs_cover_the_same_stretch_of_a_slow_plant(capsys):
    slow = ["cost.input_weight=1e4", "mpc.state_reference=null", "learning.method=none"]
    slow += ["noise={min: [-1e-6, -1e-6], max: [1e-6, 1e-6]}", "simulation.noise=null"]
    words = [word for each in (*slow, "cost.state_weight=[1e-3, 0]") for word in ("--set", each)]
    command("simulate", "double_integrator", "--steps", 2000, *words)
    before, after = re.findall(r"learning: +(\S+)", capsys.readouterr().out)
    assert before == after


def test_a_format_in_quotes_is_explained(tmp_path):
    path = tmp_path / "parameters.json"
    path.write_text('{"format": "1"}')
    with pytest.raises(SafeRlmpcError, match=r"found the text '1'\. Write it without quotes"):
        load_parameters(path)

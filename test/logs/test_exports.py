"""Tables as common tools export them give the plain file's transitions, unedited."""

import json
import shlex

import log_writing as logs
import numpy as np
import pytest
import yaml

from safe_rlmpc_ros.cli import main
from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.logs.contents import describe_log
from safe_rlmpc_ros.logs.options import TableOptions
from safe_rlmpc_ros.logs.reading import read_log

STATES, FORCES = logs.rollout(40)
SIGNALS = "position,velocity,force"
EPOCH = 17 * 10**17  # ns

# A header, and a row from the sample's number and the three signals.
UNAIDED = {
    "arduino": (f"millis,{SIGNALS}", lambda k, s: f"{1500 + 100 * k},{s}"),
    "ardupilot": (f"TimeUS,{SIGNALS}", lambda k, s: f"{10**5 * k},{s}"),
    "matlab": (f"Time,{SIGNALS}", lambda k, s: f"{k / 10} sec,{s}"),
    "t": (f"t,{SIGNALS}", lambda k, s: f"{k / 10},{s}"),
    "a temperature called T": (f"T,t,{SIGNALS}", lambda k, s: f"{20 + k % 3},{k / 10},{s}"),
    "a unit in brackets": (f"Time [ms],{SIGNALS}", lambda k, s: f"{100 * k},{s}"),
    "a unit in the name": (f"t_ms,{SIGNALS}", lambda k, s: f"{100 * k},{s}"),
    "a row of units": (f"t,{SIGNALS}\nmin,m,m/s,N", lambda k, s: f"{k / 600},{s}"),
    "units": ("time (s),position (m),velocity (m/s),force (N)", lambda k, s: f"{k / 10},{s}"),
    "since 1970": (f"timestamp,{SIGNALS}", lambda k, s: f"{EPOCH + 10**8 * k},{s}"),
    "time of day": (f"time,{SIGNALS}", lambda k, s: f"13:59:{k / 10:04.1f},{s}"),
    "a stamp in two": (
        f"header.stamp.sec,header.stamp.nanosec,{SIGNALS}",
        lambda k, s: f"{k // 10},{k % 10 * 10**8},{s}",
    ),
    "paths": ("__time,/a/j/position,/a/j/velocity,/b.force", lambda k, s: f"{k / 10},{s}"),
    "pandas without time": (f",{SIGNALS}", lambda k, s: f"{k},{s}"),
    "a title as wide as the header": (
        f"Time,of,the,run\ntime,{SIGNALS}",
        lambda k, s: f"{k / 10},{s}",
    ),
    "settings above": (f"gain,1.5,2.5\nrate,10,20\nt,{SIGNALS}", lambda k, s: f"{k / 10},{s}"),
}
AIDED = {
    "px4": (
        "timestamp,timestamp_sample,x,vx,control[0]",
        lambda k, s: f"{10**5 * (500 + k)},{10**5 * (500 + k) - 200},{s}",
    ),
    "rostopic": (
        "%time,field.header.seq,field.header.stamp,field.position0,field.velocity0,field.effort0",
        lambda k, s: f"{10**8 * k + 4 * 10**7 * (k % 2)},{k},{10**8 * k},{s}",
    ),
    "px4 in capitals": (
        "TIMESTAMP,TIMESTAMP_SAMPLE,X,VX,CONTROL[0]",
        lambda k, s: f"{10**5 * k},{10**5 * k},{s}",
    ),
    "ros2 topic echo": ("", lambda k, s: f"{EPOCH // 10**9 + k // 10},{k % 10 * 10**8},,j,{s}"),
    "no header": ("", lambda k, s: f"{k / 10},{s}"),
    "another language": (f"Zeit,{SIGNALS}", lambda k, s: f"{k / 10},{s}"),
    "an unstated unit": (f"time,{SIGNALS}", lambda k, s: f"{100 * k},{s}"),
    "a header for the shell": ("t,position,velocity,$(u) 'x'", lambda k, s: f"{k / 10},{s}"),
}


def export(path, header, row):
    numbers = np.column_stack([STATES, FORCES]).tolist()
    rows = (row(k, ",".join(map(repr, each))) for k, each in enumerate(numbers))
    path.write_text("\n".join([header, *rows]).lstrip() + "\n")
    return path


def identified(problem, log, capsys):
    """Return A and B, and the options that the errors told to add on the way."""
    out = problem.with_name("fitted.yaml")
    options = []
    for _ in range(3):
        if main(["identify", str(problem), str(log), "--out", str(out), *options]) == 0:
            model = yaml.safe_load(out.read_text())["model"]
            return np.hstack([model["A"], model["B"]]), options
        options += shlex.split(capsys.readouterr().err.rpartition("add: ")[2])
    raise AssertionError(options)


@pytest.fixture
def problem(tmp_path):
    return logs.write_problem(tmp_path / "outline.yaml", model=None, noise=None)


@pytest.mark.parametrize("form", UNAIDED)
@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_a_header_that_is_enough_needs_no_option(form, delimiter, tmp_path):
    path = export(tmp_path / "log.csv", *UNAIDED[form])
    path.write_text(path.read_text().replace(",", delimiter))
    recording = read_log(path, logs.outline())
    logs.assert_true_transitions(recording, STATES, FORCES, 39)
    seen = describe_log(path)
    assert {f"{path}: {line}" for line in seen["assumptions"]} <= set(recording.assumptions)
    assert seen["topics"][0]["rate"] == (None if "without" in form else pytest.approx(10))


@pytest.mark.parametrize("form", AIDED)
def test_the_error_gives_the_options_that_read_the_rest(form, problem, tmp_path, capsys):
    plain, _ = identified(problem, logs.write_csv(tmp_path / "plain.csv", STATES, FORCES), capsys)
    model, options = identified(problem, export(tmp_path / "log.csv", *AIDED[form]), capsys)
    assert ("--time-unit" in options) == (form == "an unstated unit")
    assert options and model == pytest.approx(plain, abs=1e-9)


def test_real_tools_exports_give_one_model(problem, tmp_path, capsys):
    folder = logs.ROOT.parent / "shared" / "failing" / "exports"
    if not folder.exists():
        pytest.skip("../shared/failing/exports is absent")
    problem.write_text((folder / "outline.yaml").read_text())
    rows = (folder / "t.csv").read_text().splitlines()
    for log in sorted(folder.glob("*.csv")):
        model, options = identified(problem, log, capsys)
        assert bool(options) == (log.stem in ("plotjuggler", "px4", "ros2echo", "rostopic"))
        # PlotJuggler's file is shorter, and the echo's has a sample more.
        count = {"plotjuggler": 20}.get(log.stem, 40)
        numbers = np.loadtxt(rows[1 : count + 1], delimiter=",")[:, 1:]
        if log.stem == "ros2echo":
            numbers = np.loadtxt(log, delimiter=",", usecols=(4, 5, 6))
        design = np.column_stack([numbers[:-1], np.ones(len(numbers) - 1)])
        expected = np.linalg.lstsq(design, numbers[1:, :2], rcond=None)[0].T[:, :3]
        assert model == pytest.approx(expected, abs=1e-6), log.name


@pytest.mark.parametrize(
    ("header", "options", "cause"),
    [
        ("t,/a/position,/b/position,force", {}, "2 and 3 could each be position. Add --column"),
        (f"time [ms],{SIGNALS}\ns,m,m/s,N", {}, "in ms by its header and in s by the row of"),
        (f"time (ticks),{SIGNALS}", {}, "'ticks'.* no unit of time. Add --time-unit"),
        (f"t,{SIGNALS}", {"time_column": "9"}, "--time-column: there is no column 9"),
        (f"t,{SIGNALS}", {"columns": {"speed": "3"}}, "the problem has no signal speed"),
        (f"t,{SIGNALS}", {"columns": {"force": "3"}}, "column 3 could be force or velocity"),
    ],
)
def test_two_readings_are_never_chosen_between(header, options, cause, tmp_path):
    path = export(tmp_path / "log.csv", header, lambda k, s: f"{k / 10},{s}")
    with pytest.raises(LogError, match=cause):
        read_log(path, logs.outline(), options=TableOptions(**options))


def test_two_clocks_are_not_chosen_between(tmp_path):
    path = export(tmp_path / "log.csv", f"t,stamp,{SIGNALS}", lambda k, s: f"{k / 10},{k},{s}")
    with pytest.raises(LogError, match="Add --time-column t or --time-column stamp"):
        read_log(path, logs.outline())
    for choice in ("t", "1", "none"):
        assert read_log(path, logs.outline(), options=TableOptions(choice)).transitions == 39


def test_inspect_prints_a_command_that_runs(problem, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    log = export(tmp_path / "a log.csv", *AIDED["px4"])
    assert main(["inspect", str(log), "--problem", str(problem)]) == 0
    printed = capsys.readouterr().out
    assert "10 Hz" in printed and "as PX4 writes it" in printed
    assert main(shlex.split(printed.splitlines()[-1])[1:]) == 0
    assert "39 transitions" in capsys.readouterr().out


def test_inspect_prints_signals_that_read_the_bag(tmp_path, capsys):
    bag = logs.write_bag(tmp_path / "bag", logs.robot_events(STATES, FORCES))
    assert main(["inspect", str(bag), "--json"]) == 0
    section = yaml.safe_load(json.loads(capsys.readouterr().out)["signals"])
    recording = read_log(bag, logs.outline(**section))
    chosen = [section["states"].index(f"slider_{name}") for name in ("position", "velocity")]
    assert (recording.states[:, chosen] == STATES).all() and section["inputs"] == ["force"]

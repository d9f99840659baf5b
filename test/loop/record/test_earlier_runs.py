"""`earlier_runs` stays within its bound, and keeps the only copy of all that was learned."""

import errno
import json
import shutil

import pytest
from plants import example

from safe_rlmpc_ros import SafeAgent, load_parameters
from safe_rlmpc_ros.loop.record import earlier
from safe_rlmpc_ros.loop.record.folder import keep_copy, new_run
from safe_rlmpc_ros.loop.record.recorder import Recorder
from safe_rlmpc_ros.simulation.closed_loop import run_agent
from safe_rlmpc_ros.simulation.plant import Plant

WHOLE = {"parameters.json", "trajectory.csv"}


@pytest.fixture(autouse=True)
def small_bound(monkeypatch):
    monkeypatch.setattr(earlier, "MOST_RUNS", 2)


def parameters(version=0, plant="a", **evidence):
    return json.dumps({"fingerprint": plant, "version": version, "evidence": evidence})


def write(folder, *contents, rows="rows"):
    for content in contents:
        with new_run(folder) as draft:
            (draft / "parameters.json").write_text(content)
            (draft / "trajectory.csv").write_text(rows)


def kept(folder):
    runs = (folder / "earlier_runs").iterdir()
    return {run.name: {path.name for path in run.iterdir()} for run in runs}


def test_old_runs_keep_only_what_they_learned_and_it_still_loads(tmp_path):
    problem = example("double_integrator")
    for seed, steps in enumerate([20, 1, 21, 22, 1, 1, 1]):
        with new_run(tmp_path) as draft:
            recorder = Recorder(problem, draft)
            agent = SafeAgent(problem, seed, listener=recorder)
            run_agent(agent, Plant(problem, seed), range(steps))
            recorder.close()
    runs = kept(tmp_path)
    assert runs.pop("0001") == {"parameters.json"}
    assert sorted(runs) == ["0003", "0004", "0005", "0006"]
    assert all(names > WHOLE for names in runs.values())
    theta = load_parameters(tmp_path / "earlier_runs" / "0001" / "parameters.json")
    assert SafeAgent(problem, parameters=theta).controller.monitor.evidence.count == 19


def test_simulations_never_push_out_a_robots_run(tmp_path):
    simulations = [parameters(version, simulated=True) for version in range(1, 6)]
    write(tmp_path, parameters(3), *simulations)
    only = {"parameters.json"}
    assert kept(tmp_path) == {
        "0001": WHOLE,
        "0002": only,
        "0003": only,
        "0004": WHOLE,
        "0005": WHOLE,
    }


def test_a_crash_loop_that_copies_one_run_again_and_again_stays_bounded(tmp_path):
    write(tmp_path, parameters(3), parameters(7))
    for _ in range(30):
        keep_copy(tmp_path)
    assert kept(tmp_path) == dict.fromkeys(["0001", "0002", "0030", "0031"], WHOLE)


@pytest.mark.parametrize(
    "content",
    [
        parameters(1, plant="another"),
        parameters(0, count=5),
        parameters(0, breaches=[{"time": 0}]),
        '{"format": 2}',
        '{"version": 3, "evid',
        "[]",
    ],
    ids=["another plant", "evidence", "a breach", "a later format", "cut short", "no mapping"],
)
def test_whatever_may_have_been_learned_stays(tmp_path, content):
    write(tmp_path, content, *map(parameters, range(1, 6)))
    assert kept(tmp_path)["0001"] == {"parameters.json"}
    assert (tmp_path / "earlier_runs" / "0001" / "parameters.json").read_text() == content


def test_switches_that_were_never_saved_stay(tmp_path):
    with new_run(tmp_path) as draft:
        problem = example("double_integrator")
        recorder = Recorder(problem, draft)
        agent = SafeAgent(problem, listener=recorder)
        plant = Plant(problem, 0)
        while not recorder.counts["updates_applied"]:
            plant.step(agent.step(plant.measurement))
        recorder.abandon()
    write(tmp_path, *map(parameters, range(1, 5)))
    assert kept(tmp_path)["0001"] == {"events.jsonl"}


def test_large_runs_go_sooner_but_never_the_newest(tmp_path, monkeypatch):
    monkeypatch.setattr(earlier, "MOST_BYTES", 1000)
    write(tmp_path, *map(parameters, range(1, 4)), rows="x" * 2000)
    assert kept(tmp_path) == {"0001": {"parameters.json"}, "0002": WHOLE}


def test_what_the_user_has_added_renamed_or_linked_is_left_alone(tmp_path):
    out = tmp_path / "out"
    runs = out / "earlier_runs"
    write(out, *[parameters()] * 3)
    (runs / "0001" / "notes.txt").write_text("mine")
    (runs / "0002").rename(runs / "best")
    shutil.copytree(runs / "best", tmp_path / "elsewhere")
    (runs / "0003").symlink_to(tmp_path / "elsewhere")
    write(out, *[parameters()] * 5)
    whole = dict.fromkeys(["best", "0003", "0007", "0008"], WHOLE)
    assert kept(out) == {"0001": {*WHOLE, "notes.txt"}, **whole}


def test_a_copy_that_fills_the_disk_leaves_nothing_behind_and_removes_nothing(
    tmp_path, monkeypatch
):
    def fill(source, target):
        target.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    write(tmp_path, *map(parameters, range(1, 4)))
    before = sorted(tmp_path.rglob("*"))
    monkeypatch.setattr(shutil, "copy2", fill)
    with pytest.raises(OSError, match="No space"):
        keep_copy(tmp_path)
    assert sorted(tmp_path.rglob("*")) == before

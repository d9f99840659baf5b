"""`validate` finds what is there, and gives the same numbers wherever it runs."""

import json
import os
import signal

import pytest
from plants import published
from scipy.stats import binom

from safe_rlmpc_ros.cli import main
from safe_rlmpc_ros.simulation.monte_carlo import Study
from safe_rlmpc_ros.simulation.parallel import parallel_map

AT_THE_LIMIT = ["double_integrator", "--set", "mpc.state_reference=null"]
CLUSTER = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}


def validate(capsys, *arguments, workers=1):
    small = ["--runs", "12", "--steps", "300", "--workers", str(workers), "--json"]
    status = main(["validate", *arguments, *small])
    return status, json.loads(capsys.readouterr().out)


def test_the_worst_noise_in_w_comes_close_to_a_limit_and_breaks_none(capsys):
    status, result = validate(capsys, *AT_THE_LIMIT)
    assert (status, result["violations"], result["breaches"]) == (0, 0, 0)
    assert result["modes"] == {"optimal": 3600}
    assert 0 <= result["least_margin"] < 0.002
    assert (1 - result["violation_bound"]) ** 12 == pytest.approx(0.05)


@pytest.mark.slow
def test_twice_the_noise_is_found_out(capsys):
    twice = "simulation.noise={min: [-0.08, -0.08], max: [0.08, 0.08]}"
    status, result = validate(capsys, *AT_THE_LIMIT, "--set", twice)
    assert status == 1
    assert 0 < result["runs_with_violations"] <= 8
    assert binom.cdf(
        result["runs_with_violations"], 12, result["violation_bound"]
    ) == pytest.approx(0.05)


@pytest.mark.sweep
def test_the_learning_loop_and_the_scalar_example_can_be_validated(capsys):
    status, result = validate(capsys, "double_integrator", "--learn")
    assert status == 0
    assert result["cost"]["random"]["max"] < 6.5
    assert validate(capsys, "scalar", "--learn")[0] == 0


def test_a_delayed_plant_that_would_drift_off_its_reference_when_idle_can_be_validated(capsys):
    settings = ("model.delay=2", "model.offset=[-0.12, -0.24]", "simulation.initial_state=null")
    drifting = [word for setting in settings for word in ("--set", setting)]
    status, result = validate(capsys, *AT_THE_LIMIT, *drifting)
    assert (status, result["modes"]) == (0, {"optimal": 3600})


def test_local_processes_give_the_same_numbers(capsys):
    assert validate(capsys, *AT_THE_LIMIT, workers=2) == validate(capsys, *AT_THE_LIMIT)


@pytest.mark.sweep
def test_a_dask_cluster_gives_the_same_numbers_even_if_a_worker_is_killed():
    distributed = pytest.importorskip("distributed")
    study = Study(published("double_integrator"), None, 150, 0, learn=True)
    runs = range(16)
    with distributed.LocalCluster(**CLUSTER) as cluster:
        results = parallel_map(study, runs, scheduler=cluster.scheduler_address)
        first = next(results)
        assert any(worker.processing for worker in cluster.scheduler.workers.values())
        os.kill(next(iter(cluster.workers.values())).pid, signal.SIGKILL)
        assert [first, *results] == list(parallel_map(study, runs, workers=1))


@pytest.mark.sweep
def test_a_fleets_logs_give_the_same_parameters_wherever_they_are_read(tmp_path, monkeypatch):
    monkeypatch.setattr("safe_rlmpc_ros.report.page.page", lambda _: "")
    distributed = pytest.importorskip("distributed")
    logs = []
    for seed in "012":
        run = ["--steps", "150", "--seed", seed, "--set", "learning.method=none"]
        assert main(["simulate", "double_integrator", *run, "--out", str(tmp_path / seed)]) == 0
        logs.append(str(tmp_path / seed / "trajectory.csv"))

    def learned(*where):
        out = ["--passes", "1", "--out", str(tmp_path / "out")]
        assert main(["learn", "double_integrator", *logs, *out, *where]) == 0
        return json.loads((tmp_path / "out" / "parameters.json").read_text())

    alone = learned("--workers", "1")
    assert alone["evidence"]["count"] == 3 * 149
    assert learned("--workers", "2") == alone
    # Such small logs are not worth a pool that nobody asked for.
    monkeypatch.setattr("safe_rlmpc_ros.simulation.parallel.ProcessPoolExecutor", None)
    assert learned() == alone
    with distributed.LocalCluster(**CLUSTER) as cluster:
        assert learned("--scheduler", cluster.scheduler_address) == alone

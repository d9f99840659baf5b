"""A supervisor that is killed and restarted counts what it finds, and what it has missed."""

import json
import multiprocessing
import os
import signal

import numpy as np
import pytest
from plants import example

from safe_rlmpc_ros import SafeAgent
from safe_rlmpc_ros.loop.protocol.tick import Tick
from safe_rlmpc_ros.loop.record.recorder import Recorder
from safe_rlmpc_ros.report.folder import read_run

RECOUNTED = ("steps", "transitions", "violations", "breaches", "proposals", "updates_applied")
RECOUNTED += ("modes", "least_margin", "filtered_samples", "interventions")


def samples_of(problem, count, outside=None):
    """Return each sample's messages. At sample 45 the plant is shoved to `outside`."""
    heard = []
    samples = []
    agent = SafeAgent(problem, listener=heard.append)
    state = problem.simulation.initial_state
    for step in range(count):
        if step == 45 and outside is not None:
            state = np.array(outside)
        desired = problem.limits.input_max * (step % 2) if 30 <= step < 40 else None
        state = problem.model.predict(state, agent.step(state, desired))
        samples.append(heard.copy())
        heard.clear()
    return samples


def record(recorder, samples):
    for messages in samples:
        for message in messages:
            recorder(message)
    return recorder


def record_until_killed(problem, folder, saved, unsaved):
    def work():
        recorder = record(Recorder(problem, folder, append=True), saved)
        if saved:
            recorder.save()
        record(recorder, unsaved)
        os.kill(os.getpid(), signal.SIGKILL)

    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    child.join()
    assert child.exitcode == -signal.SIGKILL


def finish(problem, folder, samples):
    recorder = record(Recorder(problem, folder, append=True), samples)
    recorder.close()
    return json.loads((folder / "summary.json").read_text()), recorder.warnings


@pytest.fixture(
    scope="module",
    params=[("double_integrator", [1.2, 0.0]), ("diff_drive", [0.5, 1.05, -1.0])],
    ids=lambda each: each[0],
)
def run(request):
    name, outside = request.param
    problem = example(name)
    return problem, samples_of(problem, 110, outside)


pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


@pytest.mark.parametrize("summary", ["behind", "truncated", "never saved"])
def test_every_sample_is_counted_as_recorded_or_as_lost(run, summary, tmp_path):
    problem, samples = run
    saved = 0 if summary == "never saved" else 25
    record_until_killed(problem, tmp_path, samples[:saved], samples[saved:55])
    if summary == "truncated":
        os.truncate(tmp_path / "summary.json", 100)
    counts, warnings = finish(problem, tmp_path, samples[80:])

    before, after = (record(Recorder(problem), part) for part in (samples[:55], samples[80:]))
    assert before.counts["violations"] and before.counts["filtered_samples"] == 10
    for name in set(RECOUNTED) - {"modes", "least_margin"}:
        assert counts[name] == before.counts[name] + after.counts[name], name
    assert counts["modes"] == before.modes + after.modes
    assert counts["least_margin"] == before.summary()["least_margin"]
    assert counts["steps"] == len(read_run(problem, tmp_path).stamps) == 85
    assert counts["ticks_lost"] == 25 and counts["supervisor_kills"] == 1
    assert counts.get("summaries_lost", 0) == len(warnings) - 1 == (summary == "truncated")
    ticks = [each for part in (*samples[:55], *samples[80:]) for each in part]
    proved = sum(each.is_proved for each in ticks if isinstance(each, Tick))
    assert counts["proved_share"] <= proved / 85


def test_kills_and_gaps_add_up_although_the_summary_is_lost_in_between(run, tmp_path):
    problem, samples = run
    record_until_killed(problem, tmp_path, samples[:10], samples[13:20])
    record_until_killed(problem, tmp_path, samples[33:50], samples[50:60])
    (tmp_path / "summary.json").write_text("")
    counts, _ = finish(problem, tmp_path, samples[67:])
    assert counts["ticks_lost"] == 3 + 13 + 7 == 110 - counts["steps"]
    assert (counts["supervisor_kills"], counts["summaries_lost"]) == (2, 1)


@pytest.mark.parametrize("first_heard", [0, 40])
def test_a_new_controller_has_lost_only_its_own_first_samples(first_heard, tmp_path):
    problem = example("double_integrator")
    finish(problem, tmp_path, samples_of(problem, 15))
    counts, warnings = finish(problem, tmp_path, samples_of(problem, 50)[first_heard:])
    assert (counts["steps"], counts["ticks_lost"]) == (65 - first_heard, first_heard)
    assert not warnings and "supervisor_kills" not in counts

"""The scene on its way from the controller to the output folder, and into the report."""

import base64
import json
import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from blind_runs import drive_blindly
from plants import example

from safe_rlmpc_ros import SafeAgent
from safe_rlmpc_ros.errors import LogError, MessageError
from safe_rlmpc_ros.loop.protocol import codec
from safe_rlmpc_ros.loop.protocol.messages import Status
from safe_rlmpc_ros.loop.protocol.tick import Tick
from safe_rlmpc_ros.loop.record.recorder import Recorder
from safe_rlmpc_ros.report import write_report
from safe_rlmpc_ros.report.findings import Findings
from safe_rlmpc_ros.report.folder import read_run
from safe_rlmpc_ros.report.verdict import headline

NAME = "<script>$x^$</script>"
POST = {"sphere": {"center": [1, 0], "radius": 0.2}}


@pytest.fixture(scope="module")
def told():
    """A problem, and the last status and tick of a controller that was told of a large scene."""
    problem = example("cart_in_a_room")
    messages = []
    agent = SafeAgent(problem, listener=messages.append)
    agent.set_obstacles(
        {NAME: POST, "crate": {"box": {"center": [0, 3], "size": [1, 2], "yaw": 1}}}
    )
    agent.set_points(np.random.default_rng(0).uniform(4, 8, (50_000, 2)))
    agent.set_limits({"vx": [-1, 2]})
    agent.step([0, 0])
    tick = next(message for message in messages if isinstance(message, Tick))
    return problem, agent.controller.status(), tick


def test_a_tick_carries_the_scene_in_labels_and_keeps_its_numbers(told):
    problem, _, tick = told
    troubled = replace(tick, unmet=(NAME, "vx"), broken=("unproved",))
    assert troubled.to_array() == replace(tick, clearance=np.inf).to_array()
    read = Tick.from_array(troubled.to_array(), problem, troubled.labels)
    assert read.clearance == pytest.approx(0.7)
    assert (read.unmet, read.broken, read.rests_on_margin) == ((NAME, "vx"), ("unproved",), False)
    with pytest.raises(MessageError, match="clearance"):
        Tick.from_array(tick.to_array(), problem, ["clearance=nan"])


def test_a_status_carries_a_small_picture_of_a_large_scene(told):
    problem, status, _ = told
    text = codec.encode(status, problem)
    assert len(text) - len(codec.encode(replace(status, scene=None), problem)) < 12_000
    scene = codec.decode(text, Status, problem).scene
    assert [each.name for each in scene.obstacles] == [NAME, "crate"]
    assert scene.obstacles[1].shape.rotation[1, 0] == pytest.approx(np.sin(1), abs=1e-5)
    assert 300 < len(scene.points) <= 360 and scene.limits.tolist() == [[2, -1, 2]]
    content = json.loads(text)
    content["scene"]["obstacles"][0]["center"] = [1, 2, 3]
    with pytest.raises(MessageError):
        codec.decode(json.dumps(content), Status, problem)


def test_the_history_stays_bounded_and_spans_the_run_across_a_restart(told, tmp_path):
    problem, status, tick = told
    status = replace(status, scene=replace(status.scene, points=status.scene.points[:5]))
    for first in (0, 1000):
        recorder = Recorder(problem, tmp_path, append=True)
        for step in range(first, first + 1000):
            recorder(replace(status, sequence=step))
            recorder(replace(tick, sequence=step, time=0.1 * step))
        recorder.close()
    steps = [each["step"] for each in json.loads((tmp_path / "scenes.json").read_text())["scenes"]]
    assert 64 <= len(steps) <= 128
    assert np.diff([0, *steps, 2000]).max() <= 32


def test_the_report_names_what_was_run_into_and_keeps_that_name_as_text(tmp_path):
    problem = example("cart_in_a_room", f"obstacles={json.dumps({NAME: POST})}")
    drive_blindly(problem, [[1, 0]] * 10, tmp_path)
    page = write_report(problem, tmp_path).read_text()
    assert "<script>" not in page and "&lt;script&gt;$x^$" in page
    drawing = base64.b64decode(re.search('alt="Scene" src="[^,]*,([^"]*)"', page)[1])
    assert NAME in ElementTree.fromstring(drawing).itertext()
    assert 'alt="Clearance"' in page
    # Those rows were another controller's, which the headline says first.
    run = read_run(problem, tmp_path)
    verdict = headline(Findings(replace(run, v_hat=np.full(run.steps, np.inf))))
    assert verdict.grade == "bad"
    assert f"ran into {NAME}, at 2 of 10 steps, first at 0.8 s" in verdict.text
    (tmp_path / "scenes.json").write_text('{"scenes": [{"step": 0}]}')
    with pytest.raises(LogError, match=r"scenes\.json"):
        write_report(problem, tmp_path)


def test_the_verdict_tells_being_touched_at_rest_from_running_into_something(tmp_path):
    walker = "{sphere: {center: [0, 1], radius: 0.1}, waypoints: [[0, -1]]}"
    schedule = f"simulation.schedule=[{{duration: 1, obstacles: {{walker: {walker}}}}}]"
    problem = example("cart_in_a_room", schedule)
    drive_blindly(problem, [[0, 0]] * 10, tmp_path)
    run = read_run(problem, tmp_path)
    verdict = headline(Findings(replace(run, v_hat=np.full(run.steps, np.inf))))
    assert "stood still when a moving obstacle touched it" in verdict.text

"""What a stock ROS installation has and lacks: its Python, its controllers and its middlewares."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from plants import ROOT, example

LAUNCH_FILES = sorted((ROOT / "launch").glob("*.launch.py"))
# A finder that refuses what only pip or rosdep brings. ROS itself needs numpy and PyYAML.
ONLY_ROS = """
import sys
class Absent:
    def find_spec(self, name, *_):
        if name in "casadi clarabel cvxpy daqp lz4 matplotlib osqp rosbags scipy threadpoolctl tqdm".split():
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, Absent())
"""  # noqa: E501


def with_only_ros(code):
    ended = subprocess.run(
        [sys.executable, "-c", ONLY_ROS + code], cwd=ROOT, capture_output=True, text=True
    )
    assert ended.returncode == 0, ended.stderr
    return ended.stdout


def test_what_launch_files_import_and_read_needs_nothing_from_pip():
    sources = [*LAUNCH_FILES, ROOT / "safe_rlmpc_ros" / "nodes" / "launching" / "__init__.py"]
    lines = (line for path in sources for line in path.read_text().splitlines())
    modules = {line.split()[1] for line in lines if line.startswith("from safe_rlmpc_ros.")}
    code = f"import {', '.join(modules - {'safe_rlmpc_ros.nodes.launching'})}\n"
    code += "from safe_rlmpc_ros.problem.parsing import document, timeouts\n"
    code += "print(timeouts.command_timeout(document.read_document('config/cart_pole.yaml')))"
    assert float(with_only_ros(code)) == example("cart_pole").safety.command_timeout


@pytest.mark.parametrize("path", LAUNCH_FILES, ids=lambda path: path.name)
def test_every_launch_file_loads_with_only_ros(path):
    pytest.importorskip("launch_ros", reason="needs launch_ros, which only a ROS installation has")
    code = f"import runpy; print(runpy.run_path({str(path)!r})['generate_launch_description']())"
    assert "LaunchDescription" in with_only_ros(code)


def test_the_base_for_ros2_control_has_the_stock_topics_and_the_same_plant():
    stock = example("mobile_base_ros2_control")
    plain = example("mobile_base")
    (state,) = stock.signals.state
    (command,) = stock.signals.command
    assert state.topic == "diff_drive_controller/odom"
    assert command.topic == "diff_drive_controller/cmd_vel" and command.type.endswith("Stamped")
    assert stock.fingerprint == plain.fingerprint


def test_ctrl_c_while_a_node_loads_gives_no_traceback(tmp_path):
    # Found in place of the real one, this is where the Ctrl-C arrives.
    (tmp_path / "rclpy.py").write_text("import signal; signal.raise_signal(signal.SIGINT)")
    ended = subprocess.run(
        [sys.executable, "-m", "safe_rlmpc_ros.nodes.watchdog"],
        env={**os.environ, "PYTHONPATH": str(ROOT)},
        cwd=tmp_path,
        capture_output=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert (ended.returncode, ended.stderr) == (-signal.SIGINT, b"")


@pytest.mark.ros
def test_last_messages_get_time_even_if_nothing_is_awaited(monkeypatch):
    pytest.importorskip("rclpy", reason="needs ROS 2: install safe_rlmpc_ros[ros]")
    from safe_rlmpc_ros.nodes.common import topics

    waits = []
    monkeypatch.setattr(topics.time, "monotonic", lambda: 0.0)
    monkeypatch.setattr(topics.time, "sleep", waits.append)
    topics.flush([])
    assert sum(waits) >= 0.1


@pytest.mark.ros
@pytest.mark.sweep
def test_the_plant_finds_its_peers_through_a_discovery_server(rig):
    folders = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    server = shutil.which("fast-discovery-server", path=folders)
    if server is None:
        pytest.skip("needs Fast DDS's discovery server")
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    rig.environment["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "SYSTEM_DEFAULT"
    # Fast DDS 3 wants the code of its command first, which Fast DDS 2 refuses.
    either = ["sh", "-c", '"$0" 42 "$@"; exec "$0" "$@"', server]
    rig.spawn("server", [*either, "-i", "0", "-l", "127.0.0.1", "-p", str(port)])
    rig.environment["ROS_DISCOVERY_SERVER"] = f"127.0.0.1:{port}"
    run = rig.cli("run", "double_integrator", "--no-isolation", "--steps", 20, "--out", rig.out)
    assert rig.finish(run) == 0 and "starting without" not in run.output
    assert json.loads((rig.out / "summary.json").read_text())["steps"] == 20

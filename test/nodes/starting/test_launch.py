"""The launch files, under the real `ros2 launch`."""

import runpy
import shutil
import signal

import pytest

# Our own launch/ folder imports as `launch`, so only launch_ros proves that it is there.
pytest.importorskip("launch_ros", reason="needs launch_ros, which only a ROS installation has")

from launch import LaunchContext
from launch.actions import DeclareLaunchArgument, ExecuteProcess
from launch.utilities import perform_substitutions
from launch_ros.actions import Node
from lifecycle_msgs.srv import ChangeState
from rcl_interfaces.srv import GetParameters
from ros_plant import ForeignPlant
from ros_rig import EXAMPLE, ROOT

from safe_rlmpc_ros.errors import SafeRlmpcError


def launch(rig, name, **arguments):
    if shutil.which("ros2") is None:
        pytest.skip("needs the ros2 command")
    pairs = (f"{key}:={value}" for key, value in arguments.items())
    path = ROOT / "launch" / f"{name}.launch.py"
    return rig.spawn("launch", ["ros2", "launch", "--noninteractive", str(path), *pairs])


def processes(name, **arguments):
    """Return the context, and the processes that a launch file would start in it."""
    context = LaunchContext()
    found = []
    context.launch_configurations.update(arguments)
    module = runpy.run_path(str(ROOT / "launch" / f"{name}.launch.py"))
    for entity in module["generate_launch_description"]().entities:
        actions = entity.execute(context)
        if not isinstance(entity, DeclareLaunchArgument):
            found += [action for action in actions or () if isinstance(action, ExecuteProcess)]
    return context, found


def other_commands(name, **arguments):
    """Return the commands that a launch file runs beside its nodes."""
    context, found = processes(name, **arguments)
    others = (process for process in found if not isinstance(process, Node))
    return [[perform_substitutions(context, part) for part in other.cmd] for other in others]


@pytest.mark.ros
def test_the_simulation_learns_and_saves_on_ctrl_c(rig):
    rig.load()
    rig.out = rig.folder / "a: 'b' #c"
    process = launch(rig, "simulation", speed=15, out=rig.out, overrides="'name=my plant'")
    rig.wait(lambda: rig.status and rig.status.version >= 2)
    process.signal(signal.SIGINT)
    assert rig.finish(process) == 0
    assert process.output.count("finished cleanly") == 5
    assert rig.saved()["problem"] == "my plant"
    assert rig.saved("parameters.json")["version"] >= 2


@pytest.mark.ros
def test_a_robot_in_a_namespace_is_respawned_and_obeys_its_arguments(rig):
    rig.load(namespace="/arm")
    plant = ForeignPlant(rig, "/arm")
    params_file = rig.folder / "params.yaml"
    params_file.write_text(
        (ROOT / "config" / "ros" / "params.yaml").read_text()
        + "/arm/controller: {ros__parameters: {autostart: true, problem: scalar, seed: 7}}"
    )
    process = launch(
        rig,
        "robot",
        problem=EXAMPLE,
        overrides=rig.settings["overrides"][0],
        params_file=params_file,
        namespace="arm",
        use_sim_time="true",
        autostart="false",
        use_respawn="true",
        log_level="warn",
    )
    rig.wait(rig.says("arm/controller", "unconfigured"))
    service = "/arm/controller/get_parameters"
    names = ["problem", "seed"]
    problem, seed = rig.call(GetParameters, service, names=names).values
    assert (problem.string_value, seed.integer_value) == (EXAMPLE, 7)
    for label in ("configure", "activate"):
        request = ChangeState.Request().transition
        request.label = label
        assert rig.call(ChangeState, "/arm/controller/change_state", transition=request).success
    plant.learn()
    process.signal_node("learner", signal.SIGKILL)
    plant.learn(3)
    plant.assert_within_limits()
    process.signal(signal.SIGINT)
    assert rig.finish(process) == 0
    assert not process.group()


@pytest.mark.ros
def test_a_problem_that_is_refused_ends_the_launch(rig):
    process = launch(rig, "robot", problem=EXAMPLE, overrides="mpc.horizn=3", use_respawn="true")
    rig.finish(process)
    assert "horizon" in process.output
    assert not process.group()


def test_the_player_leaves_out_the_protocol_topics(tmp_path):
    arguments = {"problem": "mobile_base", "bag": str(tmp_path), "isolate": "false"}
    (command,) = other_commands("replay", namespace="a", **arguments)
    assert command[:5] == ["ros2", "bag", "play", str(tmp_path), "--clock"]
    assert command[command.index("--topics") + 1 :] == ["/a/odom", "/a/cmd_vel"]


@pytest.mark.ros
@pytest.mark.parametrize("isolate", ["true", "false"])
@pytest.mark.parametrize(("name", "count"), [("replay", 4), ("gazebo", 6)])
def test_a_replay_and_gazebo_drop_the_shells_peers(name, count, isolate, tmp_path, monkeypatch):
    (tmp_path / "gz").touch(0o755)
    index = tmp_path / "share" / "ament_index" / "resource_index" / "packages"
    index.mkdir(parents=True)
    (index / "ros_gz_bridge").touch()
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path), prepend=":")
    monkeypatch.setenv("ROS_STATIC_PEERS", "127.0.0.1")
    context, found = processes(name, problem="gazebo_cart", bag=str(tmp_path), isolate=isolate)
    # Gazebo itself speaks no ROS.
    speakers = [p for p in found if isinstance(p, Node) or name == "replay"]
    assert len(speakers) == count
    for process in speakers:
        variables = {perform_substitutions(context, key) for key, _ in process.env}
        assert ("ROS_STATIC_PEERS" in variables) == (isolate == "false")


@pytest.mark.parametrize(("distribution", "option"), [("humble", []), ("jazzy", ["--topics"])])
def test_the_recorder_takes_the_signals_and_transitions_by_name(distribution, option, monkeypatch):
    monkeypatch.setenv("ROS_DISTRO", distribution)
    assert not other_commands("robot", problem="mobile_base")
    (command,) = other_commands("robot", problem="mobile_base", record="my bag", namespace="/a")
    assert command[:4] == ["ros2", "bag", "record", "--output=my bag"]
    assert command[4:] == [*option, "/a/odom", "/a/cmd_vel", "/a/transition"]


@pytest.mark.parametrize(
    ("name", "arguments", "cause"),
    [
        ("robot", {}, "problem: not set"),
        ("robot", {"problem": "scalar", "shadow": "ture"}, "shadow: expected true or false"),
        ("robot", {"params_file": "absent.yaml"}, "absent.yaml: cannot be read"),
        ("replay", {"problem": "scalar", "bag": "absent"}, "absent does not exist"),
        ("replay", {"problem": "scalar", "bag": ".", "rate": "fast"}, "rate: expected a positive"),
    ],
)
def test_bad_arguments_start_nothing(name, arguments, cause):
    with pytest.raises(SafeRlmpcError, match=cause):
        other_commands(name, **arguments)

from contextlib import contextmanager

import pytest
from plants import ROOT

from gazebo.rig.server import WORLDS, RigError, require_installation
from gazebo.rig.world import World
from safe_rlmpc_ros.nodes.processes import LOCKSTEP_OVERRIDE

# What gazebo.launch.py gives the nodes: a pause is no reason to go idle, but the watchdog is on.
AS_LAUNCHED = (LOCKSTEP_OVERRIDE, "safety.command_timeout=0.6")


@pytest.fixture(autouse=True, scope="session")
def installed(request):
    """Skip where Gazebo or ROS is absent, unless these tests were asked for with `-m gazebo`."""
    if request.config.option.markexpr != "gazebo":
        pytest.importorskip("rclpy", reason="needs ROS 2: install safe_rlmpc_ros[ros]")
        try:
            require_installation()
        except RigError as error:
            pytest.skip(str(error))


@pytest.fixture(autouse=True)
def own_domain(tmp_path, monkeypatch):
    """Have each loop reserve a ROS domain, whatever the shell names."""
    monkeypatch.delenv("ROS_DOMAIN_ID", raising=False)
    monkeypatch.setenv("ROS_LOG_DIR", str(tmp_path / "log"))


@pytest.fixture
def cart_loop(tmp_path):
    """Return what runs a shipped problem on a shipped world. Collection needs no ROS."""
    from gazebo.rig.loop import Loop

    @contextmanager
    def start(name, *overrides, world=None, is_lockstep=True, **disturbance):
        sdf = WORLDS / f"{world or name}.sdf"
        problem_file = ROOT / "config" / f"{name}.yaml"
        if not is_lockstep:
            overrides = (*AS_LAUNCHED, *overrides)
        with (
            World(sdf, tmp_path, is_lockstep=is_lockstep) as started,
            Loop(started, problem_file, tmp_path / "out", overrides, disturbance) as loop,
        ):
            yield loop

    return start

import os

import pytest
from gazebo.classic import require_installation


@pytest.fixture(autouse=True, scope="session")
def installed(request):
    """Skip where Gazebo or ROS is absent, unless these tests were asked for with `-m gazebo`."""
    if request.config.option.markexpr != "gazebo":
        pytest.importorskip("rclpy", reason="needs ROS 2: install safe_rlmpc_ros[ros]")
        try:
            require_installation()
        except RuntimeError as error:
            pytest.skip(str(error))


@pytest.fixture
def start_rig(tmp_path, monkeypatch):
    """Return a function that makes a `Rig`. ROS is imported here, so collection needs none."""
    monkeypatch.setenv("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")
    monkeypatch.setenv("ROS_DOMAIN_ID", str(70 + os.getpid() % 30))
    monkeypatch.setenv("ROS_LOG_DIR", str(tmp_path / "log"))
    from gazebo.rig import Rig

    return lambda name, *overrides, **settings: Rig(name, tmp_path, overrides, **settings)

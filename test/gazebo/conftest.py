import os

import pytest


@pytest.fixture
def start_rig(tmp_path, monkeypatch):
    """Return a function that makes a `Rig`. ROS is imported here, so collection needs none."""
    monkeypatch.setenv("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")
    monkeypatch.setenv("ROS_DOMAIN_ID", str(70 + os.getpid() % 30))
    monkeypatch.setenv("ROS_LOG_DIR", str(tmp_path / "log"))
    from gazebo.rig import Rig

    return lambda name, *overrides, **settings: Rig(name, tmp_path, overrides, **settings)

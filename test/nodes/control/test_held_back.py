"""The diagnostics of a real controller say what holds it back."""

import pytest
from plants import ROOT

pytest.importorskip("rclpy", reason="needs ROS 2: install safe_rlmpc_ros[ros]")

from ros_plant import ForeignPlant

pytestmark = pytest.mark.ros


@pytest.mark.sweep
def test_the_diagnostics_name_the_tube_that_keeps_the_plant_from_its_target(rig):
    overrides = ["signals=null", "learning.method=none", "cost.state_target=[1.99, 0]"]
    overrides += ["noise={min: [-0.02, -0.002], max: [0.02, 0.002]}"]
    rig.load(*overrides, problem=str(ROOT / "config" / "mobile_base.yaml"))
    plant = ForeignPlant(rig, state=(1.0, 0.0))
    plant.noise = lambda: plant.generator.uniform(-1e-4, 1e-4, 2)
    rig.start()
    plant.run_until(rig.says("controller", "stalled: the target is not reached"))
    assert "the tube" in rig.health["controller"]["held back by"]
    assert "(see noise" in rig.health["controller"]["message"]

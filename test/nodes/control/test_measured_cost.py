"""A measured cost over ROS 2, against a plant that shares no code with the package."""

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="needs ROS 2: install safe_rlmpc_ros[ros]")

from ros_plant import ForeignPlant
from sensor_msgs.msg import BatteryState

pytestmark = pytest.mark.ros
BEST = 0.55
METER = "{topic: battery, type: sensor_msgs/msg/BatteryState, fields: [current]}"


@pytest.mark.sweep
def test_the_nodes_find_the_place_of_least_current(rig):
    rig.load("cost.measured=true", "cost.state_target=[0, 0]", f"signals.cost={METER}")
    plant = ForeignPlant(rig, state=(0.0, 0.0))
    rig.start("controller", "learner", "supervisor")
    battery = rig.publisher(BatteryState, "battery")
    rig.wait(lambda: rig.health["learner"]["message"] and rig.health["supervisor"]["message"])

    def avoidable(position):
        return np.log1p(3 * np.abs(position - BEST))

    for sample in range(8000):
        battery.publish(
            BatteryState(current=2 + avoidable(plant.state[0]) + plant.generator.normal(0, 0.3))
        )
        plant.step()
        # On a busy machine, leave the learner time for its fit.
        rig.pause(0.03 * (sample % 20 == 0))
        if rig.health["learner"]["stage"] == "resting":
            break
    plant.run(500)
    assert avoidable(np.array(plant.states)[-400:, 0]).mean() <= 0.1 * avoidable(0.0)
    plant.assert_within_limits()
    assert (
        rig.count("supervisor", "steps kept") > 0 and rig.count("controller", "cost readings") > 0
    )
    assert "independent" in rig.health["controller"]["escape bound premise"]
    rig.stop()
    assert rig.saved()["aim_offset"][0] == pytest.approx(BEST, abs=0.05)


def test_the_mean_of_a_sample_s_readings_is_its_cost(rig):
    rig.load("cost.measured=true", f"signals.cost={METER}")
    rig.start("controller")
    # Publishers are announced in order, so a controller that hears the plant hears this too.
    battery = rig.publisher(BatteryState, "battery")
    plant = ForeignPlant(rig)
    plant.run_until(lambda: rig.ticks)
    rig.wait(lambda: rig.ticks[-1].time == pytest.approx(plant.time - 0.1))
    # One at a time, since a reading that waits is replaced by a newer one.
    for count, current in enumerate((2.0, 3.0), start=1):
        battery.publish(BatteryState(current=current))
        rig.wait(lambda count=count: rig.count("controller", "cost readings") == count)
    plant.step()
    rig.wait(lambda: rig.ticks[-1].time == pytest.approx(plant.time - 0.1))
    assert rig.ticks[-1].cost == 2.5

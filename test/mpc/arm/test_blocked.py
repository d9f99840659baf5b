"""An arm that is stopped just short of its target says so."""

import pytest

pytest.importorskip("coal")
pytest.importorskip("mujoco")
pytest.importorskip("pinocchio")

from scenarios.arms import Day, arm


@pytest.mark.sweep
def test_an_arm_that_the_table_stops_near_the_end_of_a_long_move_names_it():
    day = Day(arm("ur5"))
    day.agent.set_target([2.0, -0.55, 1.0, -1.3, -1.57, 0.0])
    day.wait(4.5)
    assert not day.agent.faults
    day.agent.set_target([1.2, -0.1, 1.0, -1.3, -1.57, 3.0])
    day.wait(7.0)
    assert 0.05 < abs(day.positions[1] + 0.1) < 0.4
    assert any("stopped by table" in fault and "MoveIt" in fault for fault in day.agent.faults)

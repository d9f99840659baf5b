"""What a supervisor's folder keeps when more than one controller speaks."""

import json

import pytest
from plants import example

from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.loop.controller import Controller
from safe_rlmpc_ros.loop.record.live_run import LiveRun
from safe_rlmpc_ros.loop.supervisor import Supervisor


@pytest.mark.parametrize(("is_robot_first", "copies"), [(True, 2), (False, 1)])
def test_a_simulation_beside_a_robot_is_refused_and_archives_no_more(
    tmp_path, is_robot_first, copies
):
    problem = example("double_integrator")
    robot, simulation = (Controller(problem, simulated=flag) for flag in (False, True))
    run = LiveRun(Supervisor(problem), tmp_path)
    for controller in [robot] * is_robot_first + [simulation, robot]:
        run.receive(controller.status())
    for _ in range(3):
        with pytest.raises(MessageError, match="beside the robot's"):
            run.receive(simulation.status())
        run.receive(robot.status())
    run.close()
    assert len(list((tmp_path / "earlier_runs").iterdir())) == copies
    assert not json.loads((tmp_path / "summary.json").read_text())["simulated"]


def test_a_robots_stale_status_does_not_end_the_simulation_that_followed_it(tmp_path):
    problem = example("double_integrator")
    robot, simulation = (Controller(problem, simulated=flag) for flag in (False, True))
    run = LiveRun(Supervisor(problem), tmp_path)
    last = robot.status()
    run.receive(last)
    run.receive(simulation.status())
    with pytest.raises(MessageError, match="stale"):
        run.receive(last)
    run.receive(simulation.status())
    run.close()
    assert len(list((tmp_path / "earlier_runs").iterdir())) == 1

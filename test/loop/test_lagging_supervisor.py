"""A supervisor that reads the ticks late, as on a busy machine, but all else at once."""

from collections import deque

from plants import example

from safe_rlmpc_ros import SafeAgent
from safe_rlmpc_ros.loop.protocol.messages import Verdict
from safe_rlmpc_ros.loop.protocol.tick import Tick
from safe_rlmpc_ros.simulation.plant import Plant


def test_it_waits_for_the_learners_transitions_and_refuses_no_sound_step():
    problem = example("gazebo_cart_unknown_mass")
    messages = []
    agent = SafeAgent(problem, listener=messages.append)
    receive = agent.supervisor.receive
    backlog = deque()

    def receive_late(message):
        if not isinstance(message, Tick):
            return receive(message)
        backlog.append(message)
        return receive(backlog.popleft()) if len(backlog) > 60 else []

    agent.supervisor.receive = receive_late
    plant = Plant(problem)
    (first,) = agent.unknowns.values()
    for _ in range(170):
        plant.step(agent.step(plant.measurement))
    (last,) = agent.unknowns.values()
    assert "refused" not in {each.decision for each in messages if isinstance(each, Verdict)}
    assert last[1] - last[0] < 0.8 * (first[1] - first[0])

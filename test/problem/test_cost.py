"""`cost.expression`, `cost.measured` and `signals.cost`."""

import numpy as np
import pytest
from plants import example

from safe_rlmpc_ros.errors import ProblemError


def test_an_expression_has_the_states_the_inputs_the_target_and_the_models_terms():
    cost = example(
        "forward_command",
        "model.constants={resistance: 3}",
        "model.let={heat: resistance * effort^2}",
        "cost.expression=heat + abs(position - target_position) + max(effort * velocity, 0)",
    ).cost
    states = np.array([[0.1, 0.5], [-0.2, 0.5]])
    efforts = np.array([[2.0], [-1.0]])
    assert cost.stage(states, efforts, np.array([0.3, 0.0])) == pytest.approx([13.2, 3.5])
    assert cost.stage(states[0], efforts[0]) == pytest.approx(13.1)


@pytest.mark.parametrize(
    ("name", "overrides", "words"),
    [
        ("forward_command", ["cost.expression=posiion^2"], "position"),
        ("forward_command", ["cost.expression=sqrt(position)"], "not finite at position = -"),
        ("forward_command", ["cost.expression=target_position"], "no state and no input"),
        ("forward_command", ["cost.expression=effort^2", "cost.measured=true"], "either"),
        ("forward_command", ["cost.measured=often"], "true or false"),
        ("forward_command", ["signals.cost=power"], "cost.measured: true"),
        ("forward_command", ["cost.measured=true", "signals.cost={fields: [a, b]}"], "2 fields"),
        ("two_link_arm", ["cost.expression=load * elbow^2"], "nobody knows"),
        ("scalar", ["cost.measured=true"], "kind: tube"),
    ],
)
def test_a_cost_that_cannot_work_is_refused_with_its_cause(name, overrides, words):
    with pytest.raises(ProblemError, match=words):
        example(name, *overrides)


def test_the_cost_is_no_part_of_the_fingerprint_and_its_topic_has_a_default():
    measured = example("forward_command", "cost.measured=true")
    assert measured.fingerprint == example("forward_command").fingerprint
    (signal,) = measured.signals.cost
    assert (signal.topic, signal.type) == ("cost", "std_msgs/msg/Float64")

"""A refusal advises only changes that give a safe plan."""

import pytest
from advice_text import SLUGGISH, offered_changes
from plants import DOUBLE_INTEGRATOR, ROOT

from safe_rlmpc_ros import SafeAgent, load_problem
from safe_rlmpc_ros.errors import ProblemError

SLIDER = ROOT / "test" / "data" / "nonlinear" / "slider.yaml"
# A ball on a plate that tilts about one axis only. A draught never lets it rest.
BALL = {
    "version": 1,
    "sample_time": 0.1,
    "states": ["x", "speed", "y"],
    "inputs": ["tilt"],
    "model": {
        "continuous": True,
        "disturbances": {"draught": 0.01},
        "equations": {"x": "speed", "speed": "7 * sin(tilt) + draught", "y": "0.1 * speed^2"},
    },
    "constraints": {"x": [-1, 1], "speed": [-1, 1], "y": [-1, 1], "tilt": [-0.3, 0.3]},
    "cost": {"state_weight": [1, 1, 1], "input_weight": [1]},
    "noise": {"min": [0, 0, 0], "max": [0, 0, 0]},
    "mpc": {"horizon": 10},
}


def refusal(source, overrides=()):
    with pytest.raises(ProblemError, match="no safe plan") as caught:
        SafeAgent(load_problem(source, overrides))
    return str(caught.value)


@pytest.mark.sweep
def test_the_car_is_not_told_to_have_less_noise_than_none():
    path = ROOT / "config" / "vehicles" / "car.yaml"
    on_a_slope = "model.equations.speed=motor * acceleration - 0.3 * speed + rolling"
    text = refusal(path, [on_a_slope]).replace(str(path), "")
    assert "noise" not in text and not offered_changes(text)
    assert "no input moves a mix of y, heading" in text
    assert "A current or a slope at rest is not covered" in text


def test_a_state_that_no_input_reaches_is_named_and_nothing_is_advised():
    text = refusal(BALL)
    assert "no input moves y," in text
    assert "noise" not in text and not offered_changes(text)


@pytest.mark.parametrize(
    ("source", "overrides", "keys"),
    [
        (
            DOUBLE_INTEGRATOR,
            ["noise={min: [-0.1, -0.1], max: [0.1, 0.1]}"],
            {"noise.min", "constraints.state_min"},
        ),
        (DOUBLE_INTEGRATOR, ["noise.max=[0.5, 0.5]"], {"noise.min"}),
        (DOUBLE_INTEGRATOR, ["noise={min: [-9, -9], max: [9, 9]}"], {"noise.min"}),
        (DOUBLE_INTEGRATOR, ["mpc.state_reference=[0.99, 0]"], {"mpc.state_reference"}),
        (SLUGGISH / "tube.yaml", ["noise={min: [-2.2], max: [2.2]}"], {"cost.input_weight"}),
        (SLIDER, ["model.disturbances.push=60"], {"model.disturbances.push"}),
    ],
)
def test_each_change_that_a_refusal_offers_gives_a_safe_plan(source, overrides, keys):
    changes = offered_changes(refusal(source, overrides))
    assert keys <= {change[0].partition("=")[0] for change in changes}
    for change in changes:
        SafeAgent(load_problem(source, [*overrides, *change]))


@pytest.mark.slow
def test_require_proof_is_named_where_only_a_margin_gives_a_tube():
    steep = ["model.equations.speed=force - 0.3 * atan2(speed, 0.01)", "safety.require_proof=true"]
    changes = offered_changes(refusal(SLUGGISH / "horizon.yaml", steep))
    assert changes[0] == ["safety.require_proof=false"]
    SafeAgent(load_problem(SLUGGISH / "horizon.yaml", [*steep, *changes[0]]))

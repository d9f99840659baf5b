"""`safety.command_timeout`, and which loops get a watchdog."""

import pytest
from plants import ROOT

from safe_rlmpc_ros import SafeRlmpcError, load_problem
from safe_rlmpc_ros.nodes.processes import LOCKSTEP_OVERRIDE, describe

JOINT, BASE = (ROOT / "config" / f"{name}.yaml" for name in ("forward_command", "mobile_base"))


def test_the_default_follows_the_state_timeout():
    assert load_problem(JOINT).safety.command_timeout == 0.25
    assert load_problem(BASE).safety.command_timeout == pytest.approx(0.6)
    assert load_problem(BASE, [LOCKSTEP_OVERRIDE]).safety.command_timeout > 1e9


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        (["safety.command_timeout=0.02"], "longer than the sample_time of 0.02 s"),
        (["safety.command_timeout=-1"], "longer than the sample_time"),
        (["safety.command_timeout=0.005", "sample_time=0.001"], "0.02 s or more"),
        (["safety.command_timeout=.nan"], ""),
        (["safety.command_timeout=soon"], ""),
    ],
)
def test_a_timeout_that_cannot_be_kept_is_refused(overrides, cause):
    with pytest.raises(SafeRlmpcError, match=f"safety.command_timeout.*{cause}"):
        load_problem(JOINT, overrides)


def test_a_shadow_gets_no_watchdog_and_the_lockstep_plant_one_that_waits():
    assert "watchdog" not in {process.name for process in describe({"shadow": True})}
    (watchdog,) = (each for each in describe({}, with_plant=True) if each.name == "watchdog")
    overrides = ["safety.command_timeout=1", *watchdog.parameters["overrides"]]
    assert load_problem(JOINT, overrides).safety.command_timeout > 1e9

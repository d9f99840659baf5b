"""For how long a desired command counts. All times are made up."""

import pytest

from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.timing.desired import DesiredCommand


@pytest.mark.parametrize(("age", "lasts"), [(0.0, 0.5), (0.3, 0.2), (-100.0, 0.5)])
def test_a_command_lasts_for_the_time_out_less_its_age(age, lasts):
    desired = DesiredCommand(1, timeout=0.5)
    assert desired.at(10.0) is None
    desired.receive({0: 2.0}, age, 10.0)
    assert desired.at(10.0 + lasts - 0.01) == [2.0]
    assert desired.at(10.0 + lasts + 0.01) is None


def test_every_part_of_a_command_must_be_fresh():
    desired = DesiredCommand(2, timeout=0.5)
    desired.receive({0: 1.0}, 0.0, 10.0)
    assert desired.at(10.0) is None
    desired.receive({1: 2.0}, 0.0, 10.4)
    assert desired.at(10.4).tolist() == [1.0, 2.0]
    assert desired.at(10.6) is None


def test_a_command_from_before_a_reset_of_the_clock_never_returns():
    desired = DesiredCommand(1, timeout=0.5)
    desired.receive({0: 1.0}, 0.0, 10.0)
    assert [desired.at(time) for time in (1.0, 10.1)] == [None, None]


@pytest.mark.parametrize(("value", "age", "cause"), [(1.0, 0.6, "stale"), (1e300, 0.0, "range")])
def test_a_refused_command_leaves_the_last_in_force(value, age, cause):
    desired = DesiredCommand(1, timeout=0.5)
    desired.receive({0: 2.0}, 0.0, 10.0)
    with pytest.raises(MessageError, match=cause):
        desired.receive({0: value}, age, 10.1)
    assert desired.at(10.2) == [2.0]

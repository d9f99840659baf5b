"""All the solves of one sample share `mpc.time_limit`. The clock is the test's own."""

import time

import numpy as np
import pytest
from plants import published

from safe_rlmpc_ros import TubeMpc
from safe_rlmpc_ros.loop import controller as controller_module
from safe_rlmpc_ros.loop.controller import Controller
from safe_rlmpc_ros.mpc.qp.daqp_backend import DaqpBackend
from safe_rlmpc_ros.mpc.qp.osqp_backend import OsqpBackend

LIMIT = 0.02
# Each has 400 variables, and a state in which many limits are active.
CASES = {
    "double_integrator": (400, [0.8, 0]),
    "afti16": (200, [0, 0.3, 0, 30]),
}


@pytest.fixture
def granted(monkeypatch):
    """The seconds that each call to a real back end was given. Each call takes all of them."""
    calls = []
    for module in (time, controller_module):
        monkeypatch.setattr(module, "perf_counter", lambda: sum(calls))
    for backend in (DaqpBackend, OsqpBackend):

        def timed(self, lower, upper, start, seconds, solve=backend.multipliers):
            answer = solve(self, lower, upper, start, seconds)
            calls.append(seconds or 0.0)
            return answer

        monkeypatch.setattr(backend, "multipliers", timed)
    return calls


@pytest.mark.parametrize("solver", ["daqp", "osqp"])
@pytest.mark.parametrize("name", CASES)
def test_retries_and_fallbacks_get_no_new_budget(name, solver, granted):
    horizon, state = CASES[name]
    settings = (f"horizon={horizon}", f"solver={solver}", f"time_limit={LIMIT}", "max_iterations=1")
    problem = published(name, *(f"mpc.{setting}" for setting in settings))
    mpc = TubeMpc(problem)
    controller = Controller(problem)
    granted.clear()
    assert not mpc.solve(state).feasible
    assert sum(granted) == pytest.approx(LIMIT)
    granted.clear()
    command = controller.act(state, 0.0)
    controller.report()
    assert len(granted) > 1
    assert sum(granted) <= LIMIT * (1 + 1e-9)
    assert np.isfinite(command).all()

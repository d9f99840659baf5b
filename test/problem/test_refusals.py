"""A problem that cannot run is refused before the work, and for its own reason."""

import numpy as np
import pytest

from safe_rlmpc_ros import Polytope, SafeAgent, load_problem
from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.mpc.tube import first
from safe_rlmpc_ros.sets import polytope
from safe_rlmpc_ros.simulation.plant import Plant


def problem(A, B, **changes):
    n, m = np.shape(B)
    return load_problem(
        {
            "version": 1,
            "sample_time": 0.1,
            "states": [f"s{index}" for index in range(n)],
            "inputs": [f"u{index}" for index in range(m)],
            "model": {"A": np.array(A), "B": np.array(B)},
            "constraints": {"input_min": [-1] * m, "input_max": [1] * m},
            "cost": {"state_weight": [1] * n, "input_weight": [1] * m},
            "noise": {"min": [-1e-3] * n, "max": [1e-3] * n},
            "mpc": {"horizon": 10},
            **changes,
        }
    )


def ball(rows, n):
    normals = np.random.default_rng(0).normal(size=(rows, n))
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


@pytest.mark.parametrize(
    ("limits", "cause"),
    [({"u0": [5, 60]}, "u0 is 0, outside 5 to 60"), ({"s1": [1, 2]}, "s1 is 0, outside 1 to 2")],
)
def test_a_plant_that_cannot_rest_within_its_limits(limits, cause):
    with pytest.raises(ProblemError, match=f"no steady state is within the limits.*{cause}"):
        SafeAgent(problem([[1, 1], [0, 1]], [[0.5], [1]], constraints=limits))


@pytest.mark.parametrize(
    ("weight", "B", "cause"),
    [
        (0, [[1], [0]], "the state `s1` cannot be steered.*Here it need not be"),
        (1, [[1], [0]], "the state `s1` cannot be steered.*Check A and B"),
        (1, [[1], [1]], "a mix of the states `s0, s1` cannot be steered"),
    ],
)
def test_a_state_that_no_input_reaches(weight, B, cause):
    cost = {"state_weight": [1, weight], "input_weight": 1}
    with pytest.raises(ProblemError, match=cause):
        SafeAgent(problem(np.eye(2), B, cost=cost, noise={"min": [-0.01, 0], "max": [0.01, 0]}))


@pytest.mark.parametrize(("n", "m", "limited"), [(200, 100, 100), (10, 10, 1)])
def test_too_large_a_qp_is_refused_before_any_tube_is_built(n, m, limited, monkeypatch):
    monkeypatch.delattr(first, "tightening_for")
    limits = {f"u{index}": [-1, 1] for index in range(limited)}
    with pytest.raises(ProblemError, match="over the limit of 134,217,728 entries"):
        SafeAgent(problem(0.9 * np.eye(n), np.eye(n, m), mpc={"horizon": 2000}, constraints=limits))


def test_too_large_a_noise_set_or_hull_is_refused():
    with pytest.raises(ProblemError, match=r"noise\.M: .* over the limit of 1,000,000"):
        problem(np.eye(40), np.eye(40), noise={"M": ball(1000, 40), "m": [1] * 1000})
    with pytest.raises(ProblemError, match="1,000 vertices in 6 dimensions are over the limit"):
        Plant(problem(np.eye(6), np.eye(6), simulation={"noise": {"vertices": ball(1000, 6)}}))


@pytest.mark.parametrize(("rows", "n"), [(1000, 2), (1000, 6), (200, 20)])
def test_a_set_of_many_rows_needs_no_general_solver(rows, n, monkeypatch):
    from scipy.optimize import linprog

    M, m = ball(rows, n) * np.logspace(-2, 2, n), np.random.default_rng(1).uniform(1, 2, rows)
    directions = np.vstack([ball(20, n), np.eye(n)[:2], np.zeros(n)])
    monkeypatch.delattr(polytope._LinearProgram, "_by_highs")
    found = Polytope(M, m).maximise(directions)
    expected = [-linprog(-d, M, m, bounds=(None, None), method="highs").fun for d in directions]
    assert found.value == pytest.approx(expected, rel=1e-6)
    assert found.multiplier @ M == pytest.approx(directions, abs=1e-7)

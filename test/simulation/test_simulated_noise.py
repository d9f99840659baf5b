"""Without `simulation.noise`, the plant meets the first noise set at half its size."""

import itertools

import numpy as np
import pytest
from plants import PUBLISHED, published, random_plant

from safe_rlmpc_ros import Polytope, load_problem
from safe_rlmpc_ros.simulation.noise import true_noise_set, uniform_noise

ANGLES = np.arange(8) * np.pi / 4
OCTAGON = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
SIGNS = np.array(list(itertools.product([-1.0, 1.0], repeat=5)))
# Each is M, m and the centre.
POLYTOPES = {
    "octagon": (OCTAGON, np.ones(8), [0, 0]),
    "shifted octagon in mixed units": (OCTAGON / [1e-5, 1e3], 1 + OCTAGON @ [3, 1], [3e-5, 1e3]),
    "box with its rows in another order": (
        [[0, -2], [1, 0], [0, 1], [-1, 0]],
        [2, 3, 1, 1],
        [1, 0],
    ),
    "triangle": ([[-1, 0], [0, -1], [1, 1]], [1, 1, 1], [0, 0]),
    "diagonal segment": ([[1, -1], [-1, 1], [1, 0], [-1, 0]], [0, 0, 1, 1], [0, 0]),
    "oblique square in space": (
        [[1, 1, -1], [-1, -1, 1], [1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]],
        [0, 0, 1, 1, 1, 1],
        [0, 0, 0],
    ),
    "point": ([[-1, 0], [0, -1], [1, 1]], [-1, -2, 3], [1, 2]),
    "cross-polytope": (SIGNS, np.ones(32), [0] * 5),
}


def problem_with(noise, n):
    return load_problem(
        {
            "version": 1,
            "sample_time": 0.1,
            "states": [f"x{i}" for i in range(n)],
            "inputs": ["u"],
            "model": {"A": np.eye(n) / 2, "B": np.ones((n, 1))},
            "constraints": {"input_min": [-1], "input_max": [1]},
            "cost": {"state_weight": [1] * n, "input_weight": [1]},
            "noise": noise,
            "mpc": {"horizon": 5},
        }
    )


def draws(problem):
    return np.array(list(itertools.islice(uniform_noise(problem, np.random.default_rng(0)), 5000)))


@pytest.mark.parametrize("name", PUBLISHED)
def test_a_published_plant_meets_half_of_its_bound_on_either_side(name):
    problem = published(name, "simulation.noise=null")
    lower, upper = Polytope(problem.noise.first.M, problem.noise.first.m).bounds
    offsets = draws(problem) - (lower + upper) / 2
    assert offsets.min(axis=0) == pytest.approx((lower - upper) / 4, rel=0.01)
    assert offsets.max(axis=0) == pytest.approx((upper - lower) / 4, rel=0.01)


@pytest.mark.parametrize("states", [1, 2, 3, 6])
def test_a_plant_in_mixed_units_meets_half_of_its_bound_on_either_side(states):
    problem = random_plant(0, states, overrides=["simulation.noise=null"])
    shares = draws(problem) / problem.noise.first.m[:states]
    assert np.abs(shares).max() <= 0.5
    assert shares.min(axis=0) == pytest.approx(-0.5, abs=0.01)
    assert shares.max(axis=0) == pytest.approx(0.5, abs=0.01)


def test_a_lopsided_flat_box_is_halved_about_its_middle():
    noise = draws(problem_with({"min": [-1, 2, 5, -4], "max": [3, 6, 5, 4]}, 4))
    assert noise.min(axis=0) == pytest.approx([0, 3, 5, -2], abs=0.01)
    assert noise.max(axis=0) == pytest.approx([2, 5, 5, 2], abs=0.01)


@pytest.mark.parametrize("name", POLYTOPES)
def test_a_polytope_is_halved_about_its_centre_and_filled(name):
    M, m, centre = (np.array(part, dtype=float) for part in POLYTOPES[name])
    problem = problem_with({"M": M, "m": m}, len(centre))
    first = Polytope(M, m)
    noise = draws(problem)
    halved = (np.array(first.bounds) + centre) / 2
    assert np.array(true_noise_set(problem).bounds) == pytest.approx(halved)
    doubled = 2 * noise - centre
    reach = (doubled @ M.T).max(axis=0)
    wanted = first.support(M)
    assert (reach <= m + 1e-9).all()
    assert reach == pytest.approx(wanted, abs=0.05)
    assert (np.abs(noise.mean(axis=0) - centre) <= 0.05 * (halved[1] - halved[0]) + 1e-12).all()

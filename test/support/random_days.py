"""Seeded random robots whose true A and B are up to 20% off, and a working day for each."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import cont2discrete
from true_plant import TruePlant

from safe_rlmpc_ros import SafeRlmpcError, TubeMpc, load_problem

MISMATCH = 0.2
PERIOD = 0.05
# Samples in each part of a day.
SPELL = 260


@dataclass
class Robot:
    """`steady` has a column for each input: the steady states (x, u) of the model that it spans."""

    problem: object
    A: np.ndarray
    B: np.ndarray
    noise: np.ndarray
    load: np.ndarray
    steady: np.ndarray

    def plant(self, state, seed):
        return TruePlant(self.problem, self.noise, A=self.A, B=self.B, state=state, seed=seed)

    def rest(self, generator, share):
        """A steady state that uses `share` of the limit that it comes closest to."""
        limits = self.problem.limits
        point = self.steady @ generator.normal(size=self.B.shape[1])
        point *= share / np.abs(point / np.append(limits.state_max, limits.input_max)).max()
        return point[: len(self.A)]


def masses(generator, count):
    """Driven masses with dampers, and with springs that may be absent, stable or unstable."""
    springs = np.diag(generator.choice([0, 0, -1, 1], count) * generator.uniform(0.2, 1.5, count))
    springs += generator.uniform(0, 0.5) * (1 - np.eye(count))
    dampers = np.diag(generator.uniform(0, 1.5, count))
    zero = np.zeros((count, count))
    A = np.block([[zero, np.eye(count)], [springs, -dampers]])
    B = np.vstack([zero, np.diag(generator.uniform(0.6, 2, count))])
    # A position's rate is its speed on any robot, so those rows are exact.
    uncertain = np.repeat([0.0, 1.0], count)[:, None]
    return A, B, uncertain, np.append(generator.uniform(1, 2.5, count), np.ones(count))


def coupled(generator, count):
    """Dense dynamics with no structure, and about as many inputs as states."""
    A = generator.normal(size=(count + 1, count + 1)) - 0.7 * np.eye(count + 1)
    B = generator.normal(size=(count + 1, count + generator.integers(2)))
    return A, B, np.ones((count + 1, 1)), np.ones(count + 1)


def sampled(A, B):
    return cont2discrete((A, B, np.eye(len(A)), 0 * B), PERIOD)[:2]


def random_robot(seed, load_share=0.0):
    """The first W holds the model's error anywhere within the limits, the noise and the load."""
    generator = np.random.default_rng([seed, 11])
    while True:
        family = (masses, masses, coupled)[seed % 3]
        A, B, uncertain, state_max = family(generator, int(generator.integers(1, 3)))
        errors = [uncertain * generator.uniform(-MISMATCH, MISMATCH, M.shape) for M in (A, B)]
        true_A, true_B = sampled(A * (1 + errors[0]), B * (1 + errors[1]))
        A, B = sampled(A, B)
        n, m = B.shape
        input_max = generator.uniform(3, 6, m)
        error = np.abs(true_A - A) @ state_max + np.abs(true_B - B) @ input_max
        noise = np.abs(B) @ input_max * 10 ** generator.uniform(-4, -1.7)
        load = B @ (load_share * input_max * generator.choice([-1, 1], m))
        bound = 1.02 * (error + noise + np.abs(load))
        content = {
            "version": 1,
            "sample_time": PERIOD,
            "states": [f"x{i}" for i in range(n)],
            "inputs": [f"u{i}" for i in range(m)],
            "model": {"A": A, "B": B},
            "constraints": {
                "state_min": -state_max,
                "state_max": state_max,
                "input_min": -input_max,
                "input_max": input_max,
            },
            "cost": {
                "state_weight": generator.uniform(0.5, 2, n) * state_max**2,
                "input_weight": generator.uniform(0.005, 0.02, m),
            },
            "noise": {"min": -bound, "max": bound},
            "mpc": {"horizon": int(generator.integers(8, 25))},
        }
        try:
            problem = load_problem(content)
            TubeMpc(problem)
        except SafeRlmpcError:
            continue
        steady = np.linalg.svd(np.hstack([A - np.eye(n), B]))[2][n:].T
        return Robot(problem, true_A, true_B, noise, load, steady)


def working_day(robot, generator):
    """Return a target for every sample, and the samples by which an inner one must be reached.

    The day is quiet at first. Its target then jumps beyond a limit, to the far side and inside,
    becomes a stream, and stops.
    """
    beyond, inner, last = (robot.rest(generator, share) for share in (2.0, 0.4, 0.3))
    stream = np.outer(np.sin(np.linspace(0, 2 * np.pi, SPELL)), robot.rest(generator, 1.1))
    spells = [0 * inner, beyond, -beyond, inner, stream, last]
    targets = np.vstack([np.broadcast_to(spell, stream.shape) for spell in spells])
    return targets, [4 * SPELL - 1, 6 * SPELL - 1]

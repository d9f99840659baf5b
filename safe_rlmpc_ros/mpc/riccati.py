"""The discrete algebraic Riccati equation, solved and then checked.

P = Q + A'PA - (S + A'PB) (R + B'PB)^-1 (S + A'PB)',   where H = [[Q, S], [S', R]]
"""

import warnings
from contextlib import suppress

import numpy as np
from scipy.linalg import solve_discrete_are

from safe_rlmpc_ros.arrays import Array, symmetric
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.problem.system import System

MAX_DOUBLINGS = 30


def solve_riccati(system: System, H: Array) -> Array:
    """Return P, shape (nx, nx), for a positive definite H.

    Doubling takes a quarter of the time of scipy's Schur method, but loses digits when the input is
    nearly free. So it must be right to rounding, or scipy takes over.

    Raises:
        ParameterError: If neither finds a solution.
    """
    nx = system.nx
    scale = system.scale
    # In these units, states, inputs and cost are of order one.
    weight = symmetric(H) * scale * scale[:, None]
    size = np.abs(weight).max()
    weight = weight / size
    dynamics = system.tangent.matrix * scale / scale[:nx, None]
    A, B = dynamics[:, :nx], dynamics[:, nx:]
    Q, R, S = weight[:nx, :nx], weight[nx:, nx:], weight[:nx, nx:]
    for method, tolerance in ((by_doubling, 1e-13), (_by_schur, 1e-6)):
        with suppress(np.linalg.LinAlgError, ValueError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            P = symmetric(method(A, B, Q, R, S))
            total = weight + dynamics.T.dot(P).dot(dynamics)
            gain = np.linalg.solve(total[nx:, nx:], total[nx:, :nx])
            residual = total[:nx, :nx] - total[:nx, nx:].dot(gain) - P
            if np.abs(residual).max() <= tolerance * np.abs(P).max() < np.inf:
                return P * size / np.outer(scale[:nx], scale[:nx])
    raise ParameterError(
        "the Riccati equation has no stabilising solution. Check that the inputs reach every "
        "state that does not decay by itself."
    )


def by_doubling(A: Array, B: Array, Q: Array, R: Array, S: Array) -> Array:
    """Double the horizon at each round: the structure-preserving doubling algorithm."""
    inverse = np.linalg.inv(R)
    identity = np.eye(len(A))
    pull = inverse.dot(S.T)
    A = A - B.dot(pull)
    G = B.dot(inverse).dot(B.T)
    P = Q - S.dot(pull)
    for _ in range(MAX_DOUBLINGS):
        damping = np.linalg.inv(identity + G.dot(P))
        closed = damping.dot(A)
        G = G + A.dot(damping).dot(G).dot(A.T)
        P = P + A.T.dot(P).dot(closed)
        A = A.dot(closed)
        if not np.vdot(A, A) > 1e-18:
            break
    return P


def _by_schur(A: Array, B: Array, Q: Array, R: Array, S: Array) -> Array:
    return solve_discrete_are(A, B, Q, R, s=S)

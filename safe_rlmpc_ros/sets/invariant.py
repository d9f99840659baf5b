"""Robust positively invariant sets of x+ = A x + w, with w in a polytope W.

For a loop closed by u = -K x, pass A - BK as A. A W with fewer coordinates than x acts on the
first ones.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from safe_rlmpc_ros.arrays import Array, frozen
from safe_rlmpc_ros.errors import SetError
from safe_rlmpc_ros.sets.polytope import Polytope

MAX_POWER_ENTRIES = 2**24  # bounds the memory that the powers of A take
# A facet that cuts off less than this share of the constraints' size is redundant.
REDUNDANCY = 1e-9
_CHUNK_ENTRIES = 2**20


@dataclass(frozen=True, eq=False)
class MinimalSet:
    """An invariant outer approximation of the minimal set, known by its support function.

        F = centre + (V + A V + ... + A^(s-1) V) / (1 - α),   where A^s V lies in α V

    V is W - `shift`, widened by the box ±`padding` if it is flat. Facets are never listed, since
    their number explodes with the dimension.

    Attributes:
        alpha: α, by which s steps of the loop shrink V.
        powers: A^i for i < s, shape (s, n, n).
        noise: W.
        shift: A point well inside W; zero if the origin is one.
        padding: The half-widths of the box that is added to a flat W, shape (n,).
        centre: The steady state under the constant noise `shift`, shape (n,).
    """

    alpha: float
    powers: Array
    noise: Polytope
    shift: Array
    padding: Array
    centre: Array

    @property
    def s(self) -> int:
        """The number of terms."""
        return len(self.powers)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The least and the greatest value of each coordinate."""
        identity = np.eye(len(self.centre))
        return -self.support(-identity), self.support(identity)

    def support(self, directions: ArrayLike) -> Array:
        """Return h(d) = max d'x over the set, for directions of shape (..., n)."""
        given = np.asarray(directions, dtype=float)
        flat = given.reshape(-1, len(self.centre))
        k = self.noise.dimension
        total = np.zeros(len(flat))
        for powers in self._chunks(flat):
            propagated = flat @ powers
            total += self.noise.support(propagated[..., :k]).sum(axis=0)
            total += (np.abs(propagated) @ self.padding - propagated[..., :k] @ self.shift).sum(
                axis=0
            )
        return (flat @ self.centre + total / (1 - self.alpha)).reshape(given.shape[:-1])

    def furthest(self, directions: Array) -> Array:
        """Return a point of the set that attains h(d), for directions of shape (count, n)."""
        total = np.zeros(directions.shape)
        k = self.noise.dimension
        for powers in self._chunks(directions):
            propagated = directions @ powers
            corners = np.where(propagated > 0, self.padding, -self.padding)
            corners[..., :k] += self.noise.maximise(propagated[..., :k]).point - self.shift
            total += (corners @ powers.transpose(0, 2, 1)).sum(axis=0)
        return self.centre + total / (1 - self.alpha)

    def _chunks(self, directions: Array) -> list[Array]:
        """Split the powers so that their products with `directions` stay small in memory."""
        count = min(1 + self.s * directions.size // _CHUNK_ENTRIES, self.s)
        return np.array_split(self.powers, count)


def minimal_invariant_set(
    A: ArrayLike, noise: Polytope, epsilon: ArrayLike = 1e-4, max_steps: int = 20_000
) -> MinimalSet:
    """Return an invariant set that holds the minimal one and exceeds it by at most `epsilon`.

    This is the algorithm of Raković et al. (2005): take the least s whose α obeys
    α/(1 - α) · |V + ... + A^(s-1) V| <= ε. It needs the origin inside W. Any other W is shifted
    first, and a flat one is padded, which uses half of ε.

    Args:
        A: Shape (n, n), stable.
        noise: W.
        epsilon: In the state's units: one number, or one for each coordinate.
        max_steps: The greatest s to try.

    Raises:
        SetError: If A is not stable, or no s up to `max_steps` is enough.
    """
    matrix, radius = _stable(A, noise)
    n = len(matrix)
    k = noise.dimension
    error = np.asarray(epsilon, dtype=float)
    if error.shape not in ((), (n,)) or not ((error > 0) & np.isfinite(error)).all():
        raise SetError(f"epsilon must be one positive number, or {n} of them")
    error = np.broadcast_to(error, n)
    shift, is_flat = _inner_point(noise)
    max_terms = max(min(max_steps, MAX_POWER_ENTRIES // n**2), 1)

    def shifted_support(directions: Array) -> Array:
        """Return the support function of V = W - shift."""
        return noise.support(directions[..., :k]) - directions[..., :k] @ shift

    powers = np.eye(n)[None]
    while len(powers) <= max_terms:
        # Each round doubles the number of powers, and tests every s up to that number at once.
        powers = np.concatenate([powers, powers @ (powers[-1] @ matrix)])[: max_terms + 1]
        terms = np.stack([shifted_support(powers), shifted_support(-powers)])
        # Entry s - 1 of each array belongs to the sum of s terms.
        sizes = terms[:, :-1].cumsum(axis=1).max(axis=0)
        if is_flat or k < n:
            # V holds the padding's box, so fitting A^s V into α times that box is enough.
            spread = np.abs(powers) @ error
            share = 1 / (4 * (spread[:-1].cumsum(axis=0) / error).max(axis=1))
            alphas = ((terms.max(axis=0)[1:] / share[:, None] + spread[1:]) / error).max(axis=1)
            allowed = np.minimum((error / (error + 2 * sizes)).min(axis=1), 0.5)
        else:
            share = np.zeros(len(sizes))
            alphas = (shifted_support(noise.M @ powers[1:]) / (noise.m - noise.M @ shift)).max(
                axis=1
            )
            allowed = (error / (error + sizes)).min(axis=1)
        is_enough = alphas <= allowed
        if is_enough.any():
            last = int(is_enough.argmax())
            return MinimalSet(
                alpha=max(float(alphas[last]), 0.0),
                powers=frozen(powers[: last + 1]),
                noise=noise,
                shift=shift,
                padding=share[last] * error,
                centre=np.linalg.solve(np.eye(n) - matrix, np.pad(shift, (0, n - k))),
            )
    raise SetError(
        f"the minimal invariant set needs more than {max_terms} terms, because the loop is slow "
        f"(spectral radius {radius:.7g}). Raise epsilon or max_steps, or use a faster feedback."
    )


def maximal_invariant_set(
    A: ArrayLike, constraints: Polytope, noise: Polytope | None = None, max_steps: int = 1000
) -> Polytope:
    """Return the states that no noise can ever drive out of `constraints`.

    Each facet f'x <= g demands f'A x <= g - h_W(f) as well. Facets are added until all that they
    demand is implied, and then the redundant ones are removed.

    Args:
        A: Shape (n, n), stable.
        constraints: A bounded set. For limits on u = -K x too, add rows of ±K.
        noise: W, or `None` for no noise.
        max_steps: The most steps to look ahead.

    Returns:
        A polytope with no redundant facet. Rows of M have length one, so m holds distances.

    Raises:
        SetError: If A is not stable, the set is empty, or `max_steps` is not enough.
    """
    matrix, radius = _stable(A, noise)
    if constraints.dimension != len(matrix):
        raise SetError(f"the constraints have {constraints.dimension} coordinates, A {len(matrix)}")
    # In z = (x - middle) / unit the constraints fill the unit box, so one tolerance suits all.
    low, high = constraints.bounds
    middle = (low + high) / 2
    unit = np.where(high > low, (high - low) / 2, 1.0)
    scaled = matrix * unit / unit[:, None]
    drift = (matrix @ middle - middle) / unit
    # A facet f'z <= g is stored as the row (f', g).
    kept = _normalised(constraints.M * unit, constraints.m - constraints.M @ middle)
    newest = kept
    for step in range(1, max_steps + 1):
        rows = newest[:, :-1]
        offsets = newest[:, -1] - newest[:, :-1] @ drift
        if noise is not None:
            offsets = offsets - noise.support((rows / unit)[:, : noise.dimension])
        count = len(kept)
        for row, offset in zip(rows @ scaled, offsets, strict=True):
            over_box = np.abs(row).sum()  # the largest value of row'z in the unit box
            if offset < -over_box - REDUNDANCY:
                raise _empty_set_error(step)
            if offset < over_box - REDUNDANCY and _excess(row, offset, kept, step) > 0:
                kept = np.vstack([kept, _normalised(row[None], np.array([offset]))])
        newest = kept[count:]
        if not len(newest):
            kept = _without_redundant(kept, step)
            M = kept[:, :-1] / unit
            facets = _normalised(M, kept[:, -1] + M @ middle)
            return Polytope(facets[:, :-1], facets[:, -1])
    raise SetError(
        f"the maximal invariant set still gains facets after {max_steps} steps: the loop is slow "
        f"(spectral radius {radius:.7g}), or the minimal set touches a constraint. Raise max_steps."
    )


def _stable(A: ArrayLike, noise: Polytope | None) -> tuple[Array, float]:
    """Return A as an array, with its spectral radius."""
    matrix = np.atleast_2d(frozen(A))
    if matrix.shape != (len(matrix),) * 2 or not np.isfinite(matrix).all():
        raise SetError(f"A must be square and finite, but has shape {matrix.shape}")
    if noise is not None and noise.dimension > len(matrix):
        raise SetError(f"the noise has {noise.dimension} coordinates, but A only {len(matrix)}")
    radius = float(np.abs(np.linalg.eigvals(matrix)).max())
    if radius >= 1:
        raise SetError(
            f"A has spectral radius {radius:.7g}, so it is not stable. Pass the closed loop A - BK."
        )
    return matrix, radius


def _inner_point(noise: Polytope) -> tuple[Array, bool]:
    """Return a point of W that is on no facet if W has one, and whether W is flat."""
    thin = 1e-9 * np.abs(noise.M) @ noise.radius
    if (noise.m > thin).all():
        return np.zeros(noise.dimension), False
    point = noise.maximise(-noise.M).point.mean(axis=0)
    return point, bool((noise.m - noise.M @ point <= thin).any())


def _normalised(rows: Array, offsets: Array) -> Array:
    """Return the facets as rows (f', g), with f of length one."""
    return np.column_stack([rows, offsets]) / np.linalg.norm(rows, axis=1, keepdims=True)


def _without_redundant(facets: Array, step: int) -> Array:
    """Return the facets that the others do not imply."""
    for index in reversed(range(len(facets))):
        others = np.delete(facets, index, axis=0)
        if _excess(facets[index, :-1], facets[index, -1], others, step) <= 0:
            facets = others
    return facets


def _excess(row: Array, offset: float, facets: Array, step: int) -> float:
    """Return how far the set reaches past row'z <= offset, less the tolerance."""
    from scipy.optimize import linprog

    length = float(np.linalg.norm(row))
    result = linprog(
        -row / length,
        A_ub=facets[:, :-1],
        b_ub=facets[:, -1],
        bounds=(-2, 2),
        method="highs",
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    if result.status == 2:  # infeasible
        raise _empty_set_error(step)
    if result.status != 0:
        raise SetError(f"a linear program for the maximal invariant set failed: {result.message}")
    return float(-result.fun * length - offset - REDUNDANCY)


def _empty_set_error(step: int) -> SetError:
    return SetError(
        f"the maximal invariant set is empty: within {step} steps, every state can be driven "
        "out of the constraints. Reduce the noise, widen the constraints or change the feedback."
    )

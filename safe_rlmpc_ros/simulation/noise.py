"""Noise for a simulated plant. Each source is an endless stream of residuals of shape (n,)."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg import null_space

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.noise import noise_rules
from safe_rlmpc_ros.sets.polytope import Polytope, Support

# Random numbers are drawn for this many samples at once.
CHUNK = 256
MAX_TRIANGULATED_DIMENSIONS = 6
# By dimension. The simplices of a hull can grow with the cube of its vertices.
MAX_VERTICES = {4: 5000, 5: 1000, 6: 300}
# The mean number of samples for which worst-case noise stays at one corner.
MEAN_LINGER = 8
# The most samples for which noise is aimed at one limit.
MAX_AIM = 64
# A set is flat along a normal when it is thinner than this share of its size.
FLAT = 1e-9


@dataclass(frozen=True, eq=False)
class Hull:
    """The convex hull of some vertices, shape (vertices, n). It answers as a `Polytope` does."""

    vertices: Array

    @property
    def radius(self) -> Array:
        """The greatest magnitude of each coordinate."""
        return np.abs(self.vertices).max(axis=0)

    def maximise(self, directions: Array) -> Support:
        """Return the vertex that reaches furthest along each direction, shape (directions, n)."""
        reach = directions @ self.vertices.T
        return Support(reach.max(axis=1), self.vertices[reach.argmax(axis=1)], reach[:, :0])


class NoiseSet(Protocol):
    """What worst-case noise asks of a set."""

    @property
    def radius(self) -> Array:
        """The greatest magnitude of each coordinate."""

    def maximise(self, directions: Array) -> Support:
        """Return the point that reaches furthest along each direction."""


def true_noise_set(problem: Problem) -> Hull | Polytope:
    """Return the set of `simulation.noise`. Without that key it is half of the file's `noise`."""
    settings = problem.simulation
    if settings.noise_vertices is not None:
        return Hull(settings.noise_vertices)
    if settings.noise_box is not None:
        return Polytope.box(*settings.noise_box)
    return _halved(noise_rules(problem).process)


def uniform_noise(problem: Problem, generator: np.random.Generator) -> Iterator[Array]:
    """Return noise that fills the true noise set: uniformly, if that is a box or a hull."""
    noise = true_noise_set(problem)
    if isinstance(noise, Hull):
        draw = _hull_sampler(problem, noise.vertices, generator)
    elif _is_box(noise):
        draw = _box_sampler(noise, generator)
    else:
        draw = _ray_sampler(noise, generator)
    return itertools.chain.from_iterable(draw() for _ in itertools.count())


def corner_noise(noise: NoiseSet, generator: np.random.Generator) -> Iterator[Array]:
    """Yield random corners of `noise`, lingering at each."""
    unit = np.where(noise.radius > 0, noise.radius, 1.0)
    while True:
        for corner in noise.maximise(generator.normal(size=(CHUNK, len(unit))) / unit).point:
            yield from itertools.repeat(corner, generator.geometric(1 / MEAN_LINGER))


def aimed_noise(
    noise: NoiseSet, responses: Array, generator: np.random.Generator
) -> Iterator[Array]:
    """Yield, for one random limit after another, the worst sequence for that limit.

    `responses` holds a residual's effect on each limit as it ages, shape (MAX_AIM, limits, n).
    """
    while True:
        steps = generator.integers(1, MAX_AIM + 1)
        limit = generator.integers(responses.shape[1])
        yield from noise.maximise(generator.choice([-1, 1]) * responses[:steps, limit][::-1]).point


def _is_box(noise: Polytope) -> bool:
    return bool((np.count_nonzero(noise.M, axis=1) == 1).all())


def _halved(noise: Polytope) -> Polytope:
    """Return (W + c) / 2: the set W, shrunk to half its size about its centre c."""
    if _is_box(noise):
        lower, upper = noise.bounds
        centre = (lower + upper) / 2
        half = (upper - lower) / 2
        return Polytope.box(centre - half / 2, centre + half / 2)
    return Polytope(noise.M, (noise.m + noise.M @ _centre(noise)) / 2)


def _centre(noise: Polytope) -> Array:
    """Return a point well inside `noise`, shape (n,): its centre of symmetry, if it has one."""
    lower, upper = noise.bounds
    middle = (lower + upper) / 2
    slack = noise.m - noise.M @ middle
    extent = np.abs(noise.M) @ (upper - lower)
    # As a centroid does, a centre keeps 1 / (n + 1) of the set's width from every facet.
    share = 1 / (noise.dimension + 1)
    close = slack < share * extent
    if not close.any():
        return middle
    widths = noise.m[close] + noise.support(-noise.M[close])
    if (slack[close] >= share * widths - FLAT * extent[close]).all():
        return middle
    return noise.maximise(-noise.M).point.mean(axis=0)


def _box_sampler(noise: Polytope, generator: np.random.Generator) -> Callable[[], Array]:
    lower, upper = noise.bounds
    return lambda: generator.uniform(lower, upper, (CHUNK, noise.dimension))


def _ray_sampler(noise: Polytope, generator: np.random.Generator) -> Callable[[], Array]:
    """Draw along random rays from the centre, by volume on each. That needs no list of corners."""
    centre = _centre(noise)
    lower, upper = noise.bounds
    half = (upper - lower) / 2
    normals = noise.M * half
    slack = noise.m - noise.M @ centre
    # The facets through the centre are the equations of a flat set, which the rays must obey.
    is_equation = slack <= FLAT * np.abs(noise.M) @ noise.radius
    flat_axes = np.eye(len(half))[half <= 0]
    span = _free_directions(np.vstack([normals[is_equation], flat_axes]))
    if not len(span):
        return lambda: np.tile(centre, (CHUNK, 1))
    shares = normals[~is_equation] / slack[~is_equation, None]

    def draw() -> Array:
        rays = generator.normal(size=(CHUNK, len(span))) @ span
        lengths = generator.uniform(size=CHUNK) ** (1 / len(span)) / (rays @ shares.T).max(axis=1)
        return centre + lengths[:, None] * rays * half

    return draw


def _free_directions(equations: Array) -> Array:
    """Return an orthonormal basis of {d : equations d = 0}, shape (directions, n)."""
    equations = equations[equations.any(axis=1)]
    if not len(equations):
        return np.eye(equations.shape[1])
    return null_space(equations / np.abs(equations).sum(axis=1, keepdims=True), FLAT).T


def _hull_sampler(
    problem: Problem, vertices: Array, generator: np.random.Generator
) -> Callable[[], Array]:
    """Cut the hull into simplices within its own affine span, so that a flat one works too."""
    from scipy.spatial import Delaunay

    offsets = vertices - vertices.mean(axis=0)
    scaled = offsets / np.maximum(np.abs(offsets).max(axis=0), 1e-300)
    left, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
    points = left[:, sizes > 1e-9 * max(sizes[0], 1.0)]
    rank = points.shape[1]
    if rank > MAX_TRIANGULATED_DIMENSIONS and len(vertices) > rank + 1:
        raise ProblemError(
            f"{problem.source}: simulation.noise.vertices: a hull in {rank} dimensions is over the "
            f"limit of {MAX_TRIANGULATED_DIMENSIONS}. Give min and max instead."
        )
    most = MAX_VERTICES.get(rank, len(vertices))
    if len(vertices) > most:
        raise ProblemError(
            f"{problem.source}: simulation.noise.vertices: {len(vertices):,} vertices in {rank} "
            f"dimensions are over the limit of {most:,}. Give fewer, or min and max."
        )
    if rank <= 1:
        simplices = np.array([[left[:, 0].argmin(), left[:, 0].argmax()]])
        volumes = np.ones(1)
    else:
        simplices = (
            Delaunay(points, qhull_options="QJ").simplices
            if len(vertices) > rank + 1
            else np.arange(rank + 1)[None]
        )
        volumes = np.abs(np.linalg.det(points[simplices[:, 1:]] - points[simplices[:, :1]]))

    def draw() -> Array:
        corners = vertices[generator.choice(simplices, CHUNK, p=volumes / volumes.sum())]
        return np.einsum(
            "sk,skn->sn", generator.dirichlet(np.ones(corners.shape[1]), CHUNK), corners
        )

    return draw

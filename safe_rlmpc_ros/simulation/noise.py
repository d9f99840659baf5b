"""Noise for a simulated plant. Each source is an endless stream of residuals of shape (n,)."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.mpc.feedback import Feedback
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.noise import noise_rules
from safe_rlmpc_ros.sets.polytope import Polytope, Support

CHUNK = 256
MAX_TRIANGULATED_DIMENSIONS = 6
MEAN_LINGER = 8
MAX_AIM = 64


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


def true_noise_set(problem: Problem) -> Hull | Polytope:
    """Return the set of `simulation.noise`. Without that key it is half of the first W."""
    settings = problem.simulation
    if settings.noise_vertices is not None:
        return Hull(settings.noise_vertices)
    return Polytope.box(*(settings.noise_box or _inner_box(noise_rules(problem).first)))


def uniform_noise(problem: Problem, generator: np.random.Generator) -> Iterator[Array]:
    """Return noise that is uniform on the true noise set."""
    noise = true_noise_set(problem)
    if isinstance(noise, Hull):
        draw = _hull_sampler(problem, noise.vertices, generator)
        return itertools.chain.from_iterable(draw() for _ in itertools.count())
    (lower, upper), shape = noise.bounds, (CHUNK, noise.dimension)
    chunks = (generator.uniform(lower, upper, shape) for _ in itertools.count())
    return itertools.chain.from_iterable(chunks)


def corner_noise(noise: Hull | Polytope, generator: np.random.Generator) -> Iterator[Array]:
    """Yield random corners of `noise`, lingering at each."""
    unit = np.where(noise.radius > 0, noise.radius, 1.0)
    while True:
        for corner in noise.maximise(generator.normal(size=(CHUNK, len(unit))) / unit).point:
            yield from itertools.repeat(corner, generator.geometric(1 / MEAN_LINGER))


def aimed_noise(
    noise: Hull | Polytope, feedback: Feedback, generator: np.random.Generator
) -> Iterator[Array]:
    """Yield, for one random limit after another, the worst sequence for that limit."""
    responses = feedback.responses(MAX_AIM)[..., : len(noise.radius)]
    while True:
        steps, limit = generator.integers(1, MAX_AIM + 1), generator.integers(responses.shape[1])
        yield from noise.maximise(generator.choice([-1, 1]) * responses[:steps, limit][::-1]).point


def _inner_box(noise: Polytope) -> tuple[Array, Array]:
    """Return a box at the middle of `noise`, half as large as the largest of its proportions."""
    identity = np.eye(noise.dimension)
    centre = noise.maximise(np.vstack([identity, -identity])).point.mean(axis=0)
    half = (noise.bounds[1] - noise.bounds[0]) / 2
    reach = np.abs(noise.M) @ half
    share = ((noise.m - noise.M @ centre)[reach > 0] / reach[reach > 0]).min(initial=1.0)
    return centre - max(share, 0) * half / 2, centre + max(share, 0) * half / 2


def _hull_sampler(
    problem: Problem, vertices: Array, generator: np.random.Generator
) -> Callable[[], Array]:
    """Cut the hull into simplices within its own affine span, so that a flat one works too."""
    from scipy.spatial import Delaunay

    offsets = vertices - vertices.mean(axis=0)
    left, sizes, _ = np.linalg.svd(offsets / np.maximum(np.abs(offsets).max(axis=0), 1e-300), False)
    points = left[:, sizes > 1e-9 * max(sizes[0], 1.0)]
    rank = points.shape[1]
    if rank > MAX_TRIANGULATED_DIMENSIONS and len(vertices) > rank + 1:
        raise ProblemError(
            f"{problem.source}: simulation.noise.vertices: a hull in {rank} dimensions is over the "
            f"limit of {MAX_TRIANGULATED_DIMENSIONS}. Give min and max instead."
        )
    if rank <= 1:
        simplices, volumes = np.array([[left[:, 0].argmin(), left[:, 0].argmax()]]), np.ones(1)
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

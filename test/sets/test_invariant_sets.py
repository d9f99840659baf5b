"""The invariant sets, against published values, closed forms and their defining properties."""

import itertools
import subprocess
import sys

import numpy as np
import pytest
from plants import ROOT, published, terminal_set
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection

from safe_rlmpc_ros import Polytope, TubeMpc, maximal_invariant_set, minimal_invariant_set
from safe_rlmpc_ros.errors import SetError
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.sets.outline import hull, outline

SQUARE = Polytope.box([-1, -1], [1, 1])
RAKOVIC = np.array([[1, 1], [0, 1]]) - np.outer([1, 1], [1.17, 1.03])
BORRELLI = np.array([[0.5, 0], [1, -0.5]])


def spiral(radius, angle=0.3):
    return radius * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def rays(n, count=40):
    return np.vstack([np.eye(n), -np.eye(n), np.random.default_rng(n).normal(size=(count, n))])


def series(A, vertices, directions, terms=5000):
    """The true minimal set's support function, term by term from the corners of W."""
    total = np.zeros(len(directions))
    for _ in range(terms):
        total += (directions @ vertices.T).max(axis=1)
        directions = directions @ A
    return total


def box_corners(lower, upper):
    return np.array(list(itertools.product(*zip(lower, upper, strict=True))), dtype=float)


def corners_of(polytope):
    """By Qhull, from the centre of the largest ball inside."""
    M, m = polytope.M, polytope.m
    rows = np.column_stack([M, np.linalg.norm(M, axis=1)])
    centre = linprog([0] * M.shape[1] + [-1], rows, m, bounds=(None, None)).x[:-1]
    return HalfspaceIntersection(np.column_stack([M, -m]), centre).intersections


def area(corners):
    x, y = corners.T
    return (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


def test_the_minimal_set_has_the_published_s_and_alpha():
    found = minimal_invariant_set(RAKOVIC, SQUARE, 5e-5)
    assert found.s == 10
    assert f"{found.alpha:.1e}" == "1.9e-05"


def test_the_maximal_set_has_the_published_facets():
    found = maximal_invariant_set(BORRELLI, Polytope.box([-10, -10], [10, 10]), SQUARE)
    assert sorted(found.m) == pytest.approx([8.05, 8.05, 10, 10, 10, 10], abs=5e-3)
    assert np.linalg.norm(found.M, axis=1) == pytest.approx(1)


@pytest.mark.parametrize("A", [RAKOVIC, spiral(0.98), [[-0.99, 0.2], [0, 0.5]], np.zeros((2, 2))])
@pytest.mark.parametrize(
    ("lower", "upper"),
    [
        ([-1, -1], [1, 1]),
        ([0, -1], [1, 0]),
        ([2, 3], [2.5, 3.1]),
        ([-0.05, 0], [0, 0]),
        ([0.3, 0.1], [0.3, 0.1]),
    ],
    ids=["centred", "one-sided", "biased", "flat", "point"],
)
def test_the_minimal_set_is_invariant_and_within_epsilon_of_the_series(A, lower, upper):
    A = np.array(A)
    directions = rays(2)
    epsilon = 1e-3
    found = minimal_invariant_set(A, Polytope.box(lower, upper), epsilon)
    vertices = box_corners(lower, upper)
    reach = found.support(directions)
    excess = reach - series(A, vertices, directions)
    assert (excess >= -1e-9).all()
    assert (excess <= epsilon * np.abs(directions).sum(axis=1)).all()
    successors = found.support(directions @ A) + (directions @ vertices.T).max(axis=1)
    assert (successors <= reach + 1e-10).all()
    assert (found.furthest(directions) * directions).sum(axis=1) == pytest.approx(reach)


def test_noise_on_a_slanted_segment():
    segment = Polytope([[1, -1], [-1, 1], [1, 1], [-1, -1]], [0, 0, 2, 1])
    found = minimal_invariant_set(BORRELLI, segment, 1e-6)
    expected = series(BORRELLI, np.array([[1, 1], [-0.5, -0.5]]), rays(2), 200)
    assert found.support(rays(2)) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("noisy", [12, 5])
def test_the_minimal_set_in_twelve_dimensions(noisy):
    A = TubeMpc(published("quadcopter")).feedback.A_K
    found = minimal_invariant_set(A, Polytope.box([-0.002] * noisy, [0.002] * noisy), 1e-6)
    directions = rays(12)
    expected = 0
    for power in range(1000):
        turned = directions @ np.linalg.matrix_power(A, power)
        expected += 0.002 * np.abs(turned[:, :noisy]).sum(axis=1)
    excess = found.support(directions) - expected
    assert (excess >= -1e-12).all()
    assert (excess <= 1e-6 * np.abs(directions).sum(axis=1)).all()


def test_the_minimal_set_does_not_depend_on_units():
    unit = np.array([1e-5, 1e4])
    plain = minimal_invariant_set(RAKOVIC, SQUARE, 5e-5)
    scaled = minimal_invariant_set(
        RAKOVIC * unit[:, None] / unit, Polytope.box(-unit, unit), 5e-5 * unit
    )
    assert scaled.s == plain.s
    assert scaled.bounds[1] / unit == pytest.approx(plain.bounds[1])


@pytest.mark.parametrize("A", [BORRELLI, spiral(0.98), np.array([[-0.99, 0.2], [0, 0.5]])])
def test_the_maximal_set_is_invariant_maximal_and_irredundant(A):
    limits = Polytope.box([-10, -7], [8, 10])
    noise = Polytope.box([-0.02, 0], [0.03, 0.02])
    found = maximal_invariant_set(A, limits, noise)
    corners = corners_of(found)
    pushes = box_corners(*noise.bounds)
    assert ((corners[:, None] @ A.T + pushes) @ found.M.T <= found.m + 1e-7).all()
    assert len(ConvexHull(corners).vertices) == len(found.m)
    # Just outside the middle of each facet, the worst noise breaks a limit sooner or later.
    on_facet = np.abs(found.M @ corners.T - found.m[:, None]) < 1e-9
    outside = on_facet @ corners / on_facet.sum(axis=1, keepdims=True) + 1e-5 * found.M
    rows = limits.M
    room = limits.m
    escapes = np.zeros(len(outside), dtype=bool)
    for _ in range(1000):
        escapes |= (outside @ rows.T > room).any(axis=1)
        room = room - (rows @ pushes.T).max(axis=1)
        rows = rows @ A
    assert escapes.all()


def test_the_maximal_set_far_from_the_origin_and_in_mixed_units():
    unit = np.array([1e-4, 1e3])
    centre = np.array([0.5, -2e6])
    A = BORRELLI * unit[:, None] / unit
    drift = centre - A @ centre
    limits = Polytope.box(centre - 10 * unit, centre + 10 * unit)
    found = maximal_invariant_set(A, limits, Polytope.box(drift - unit, drift + unit))
    distances = (found.m - found.M @ centre) / np.linalg.norm(found.M * unit, axis=1)
    assert sorted(distances) == pytest.approx([9 / 1.25**0.5] * 2 + [10] * 4)


def test_one_state():
    noise = Polytope.box(-1, 2)
    assert np.ravel(minimal_invariant_set(0.5, noise, 1e-9).bounds) == pytest.approx([-2, 4])
    found = maximal_invariant_set(-0.5, Polytope.box(-4, 100), noise)
    assert np.ravel(found.bounds) == pytest.approx([-4, 6])


@pytest.mark.parametrize(
    ("compute", "cause"),
    [
        (lambda: minimal_invariant_set(spiral(1.01), SQUARE), "spectral radius 1.01"),
        (lambda: maximal_invariant_set(-np.eye(2), SQUARE), "not stable"),
        (lambda: minimal_invariant_set(-0.99999 * np.eye(2), SQUARE), "more than 20000 terms"),
        (lambda: maximal_invariant_set(spiral(0.999, 0.01), SQUARE, None, 5), "after 5 steps"),
        (lambda: maximal_invariant_set(BORRELLI, Polytope.box([-3, -3], [3, 3]), SQUARE), "empty"),
        (lambda: maximal_invariant_set(BORRELLI, Polytope.box([1, 1], [3, 3])), "empty"),
        (lambda: maximal_invariant_set(np.zeros((2, 2)), Polytope.box([1, 1], [3, 3])), "empty"),
        (lambda: minimal_invariant_set(RAKOVIC, SQUARE, 0), "epsilon"),
        (lambda: minimal_invariant_set([[0.5]], SQUARE), "2 coordinates"),
        (lambda: minimal_invariant_set([[0.5, np.nan], [0, 0]], SQUARE), "finite"),
    ],
)
def test_a_set_that_cannot_be_given_says_why(compute, cause):
    with pytest.raises(SetError, match=cause):
        compute()


def test_an_outline_is_the_hull_of_the_projected_points():
    points = np.random.default_rng(0).normal(size=(300, 5)) * [1, 1e-6, 1, 1e4, 1]
    corners = outline(lambda d: points[(d @ points.T).argmax(axis=1)], 5, (1, 3), 1e-9)
    expected = ConvexHull(points[:, [1, 3]] / [1e-6, 1e4])
    assert len(corners) == len(expected.vertices)
    assert area(corners / [1e-6, 1e4]) == pytest.approx(expected.volume)


def test_the_hull_of_flat_samples():
    line = np.outer([0.3, -1, 2, 0.5], [1, -2])
    assert sorted(hull(line).tolist()) == [[-1, 2], [2, -4]]
    assert hull(np.ones((3, 2))).tolist() == [[1, 1]]


def test_the_tube_mpc_has_the_same_maximal_set():
    mpc = TubeMpc(published("double_integrator"))
    K = mpc.feedback.K
    limits = Polytope(np.vstack([SQUARE.M, K, -K]), [1, 1, 1, 1, 10, 10])
    expected = corners_of(maximal_invariant_set(mpc.feedback.A_K, limits, mpc.noise))
    sets = family_of(mpc.problem).stability.sets(mpc.parameters)
    drawn = {name: outline(furthest, 2) for name, furthest in sets.items()}
    assert area(drawn["maximal set"]) == pytest.approx(ConvexHull(expected).volume, rel=2e-3)
    assert all(mpc.solve(0.999 * corner).lyapunov == 0 for corner in expected)
    rows, bounds = terminal_set(mpc.tube)
    terminal = ConvexHull(corners_of(Polytope(rows, bounds)))
    assert area(drawn["terminal set"]) == pytest.approx(terminal.volume, rel=2e-3)


def test_importing_the_package_loads_no_plots_and_no_linear_programs():
    code = "import sys, safe_rlmpc_ros.report; print(*sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True, timeout=120)
    assert not {"matplotlib", "scipy.optimize", "scipy.spatial"} & set(output.split())

"""The C gives the numbers of its twins in numpy, and its absence costs only time."""

import operator
import os
import platform
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import astuple
from functools import partial

import casadi
import numpy as np
import pytest
from plants import ROOT
from scenarios.days import DAYS, nonlinear_plant

from safe_rlmpc_ros import SafeAgent
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.native import kernels, library
from safe_rlmpc_ros.mpc.nonlinear.native.library import NotCompiledError, load_library
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan
from safe_rlmpc_ros.mpc.nonlinear.planning.linearisation import Stages, linearised
from safe_rlmpc_ros.simulation.plant import Plant

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
HARD_TO_PROVE = "0.1 * abs(position) + 30 * (sin(90 * position) - sin(90 * position + 1e-9))"
CASES = {
    "cart-pole": ("cart_pole",),
    "arm": ("two_link_arm",),
    "two unknowns": ("planar_quadrotor",),
    "friction and an expression limit": ("joint",),
    "slow, with a delay": ("tanks",),
    "a changing load": ("slider", "model.unknowns.load.changes=true", "model.delay=2"),
    "rates and lateness": ("slider", "constraints.input_rate=[200]", "safety.lateness=0.01"),
    "a short plan": ("slider", "mpc.horizon=3"),
    "standing still": ("diff_drive",),
    "kinks, which take several tries": ("drag_above_a_speed",),
    "a margin": ("slider", f"model.equations.position=velocity + {HARD_TO_PROVE}"),
}


@contextmanager
def in_numpy(dynamics):
    compiled = dynamics.kernels
    dynamics.kernels = None
    yield
    dynamics.kernels = compiled


def both(dynamics, function, *arguments):
    with in_numpy(dynamics):
        expected = function(*arguments)
    return function(*arguments), expected


def decisions(name, *overrides):
    """Some decisions with the full ranges, and one once they are narrow."""
    problem = nonlinear_plant(name, *overrides)
    assert problem.derived(Dynamics).kernels, problem.derived(Dynamics).why_not_compiled
    agent = SafeAgent(problem)
    plant = Plant(problem)
    target = DAYS[name][1][0] if name in DAYS else [1.0]
    agent.set_target(np.pad(target, (0, len(plant.state) - len(target))))
    for sample in range(45):
        plant.step(agent.step(plant.state))
        if sample in (0, 7, 44):
            yield agent.controller.mpc.design, agent.controller.decision


def assert_same_tube(tube, expected):
    assert (tube is None) == (expected is None)
    if expected is not None:
        assert (tube.is_safe, tube.is_proved) == (expected.is_safe, expected.is_proved)
        np.testing.assert_allclose(tube.extent, expected.extent, atol=1e-6)


def assert_same_extent(extent, expected):
    bounded = expected.is_bounded
    np.testing.assert_array_equal(extent.is_bounded, bounded)
    np.testing.assert_allclose(extent.boxes[:, bounded], expected.boxes[:, bounded], atol=1e-6)


def assert_twins_agree(case):
    generator = np.random.default_rng(0)
    verdicts = set()
    for design, decision in decisions(*case):
        search = decision.search
        plan = decision.scaled_plan
        verifier = search.verifier
        dynamics = search.verifier.dynamics
        pushed = Plan(plan.points + generator.normal(0, 0.3, plan.points.shape), plan.gains)
        for each in (plan, pushed, Plan(plan.points, 0.4 * plan.gains)):
            tubes = both(dynamics, verifier.tube, search.x, each, search.constraints)
            assert_same_tube(*tubes)
            verdicts.add(bool(tubes[1] and tubes[1].is_safe))
        assert verifier.allows_margin == (case == CASES["a margin"])
        assert_same_extent(*both(dynamics, verifier.at_rest, design.points, design.gains, 1.3))

        paths = both(
            dynamics,
            dynamics.rollout,
            search.x,
            *astuple(pushed),
            search.p,
            search.constraints.input_bounds,
        )
        np.testing.assert_allclose(*paths, atol=1e-9)
        for special in (Stages(0, search.stop_stages, False), Stages(1, search.stop_stages, True)):
            given = (
                dynamics,
                plan.points,
                search.p,
                verifier.cells.middle,
                design.weights,
                special,
            )
            for ours, expected in zip(
                *map(astuple, both(dynamics, linearised, *given)), strict=True
            ):
                np.testing.assert_allclose(ours, expected, rtol=1e-6, atol=1e-8)
    assert verdicts == {True, False}, "these plans would not show a verifier that always agrees"


@needs_compiler
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_the_twins_agree(case):
    assert_twins_agree(case)


@needs_compiler
@pytest.mark.sweep
@pytest.mark.skipif(platform.machine() != "x86_64", reason="these are x86's options")
@pytest.mark.parametrize("option", ["-mno-avx", "-mno-avx512f"])
def test_they_agree_on_narrower_vectors_and_with_little_memory(option, monkeypatch):
    monkeypatch.setenv("CC", f"cc {option}")
    monkeypatch.setattr(kernels, "FIRST_MEMORY", 64)
    for case in ("two unknowns", "friction and an expression limit", "standing still"):
        assert_twins_agree(CASES[case])


@needs_compiler
def test_each_operation_gives_what_casadi_gives():
    native = Dynamics(nonlinear_plant("slider")).kernels
    pair = casadi.SX.sym("pair", 2)
    a, b = casadi.vertsplit(pair)
    ones = "sqrt fabs sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp expm1 log"
    ones += " log1p erf floor ceil sign logic_not"
    twos = "fmax fmin atan2 power constpow hypot fmod remainder copysign logic_and logic_or"
    arithmetic = [
        a + b,
        a - b,
        a * b,
        a / b,
        -a,
        2 * a,
        a * a,
        1 / a,
        a < b,
        a <= b,
        a == b,
        a != b,
    ]
    results = casadi.vertcat(
        *(getattr(casadi, name)(a) for name in ones.split()),
        *(getattr(casadi, name)(a, b) for name in twos.split()),
        *arithmetic,
        casadi.if_else(a > 0, b, 3.5),
    )
    numbers = [-2.5, -1.0, -0.3, 0.0, 0.4, 1.0, 1.7, 3.0, np.inf, np.nan]
    pairs = np.array([(first, second) for first in numbers for second in numbers])
    expected = casadi.Function("f", [pair], [results]).map(len(pairs))(pairs.T).full().T
    function = native.compiled(pair, results)
    np.testing.assert_allclose(function(pairs), expected, rtol=1e-13)
    np.testing.assert_allclose(function(pairs[46]), expected[46], rtol=1e-13)


@needs_compiler
def test_a_jump_is_taken_on_the_side_that_the_expression_as_written_gives():
    native = Dynamics(nonlinear_plant("slider")).kernels
    pair = casadi.SX.sym("pair", 2)
    # 49 (a + b / 49) would be just below b at a = 0.
    results = casadi.floor(casadi.vertcat(49 * pair[0] + pair[1], pair[0] + 49 * pair[1]))
    np.testing.assert_array_equal(native.compiled(pair, results)(np.eye(2)), [[49, 1], [1, 49]])


@needs_compiler
def test_random_expressions_that_share_their_parts_give_what_casadi_gives():
    native = Dynamics(nonlinear_plant("slider")).kernels
    generator = np.random.default_rng(0)
    rules = (
        *(operator.add, operator.sub, operator.mul) * 2,
        lambda a, b: -a,
        lambda a, b: 2 * a,
        lambda a, b: -0.3 * a + b / 7,
        lambda a, b: casadi.fabs(-1.1 * a),
        lambda a, b: 1e-15 * casadi.sin(a) * 1e-15 * casadi.cos(b) * 1e30,
        lambda a, b: a * a,
        lambda a, b: a / -(2 + casadi.sin(b)),
        lambda a, b: 1 / -(2 + casadi.cos(b)),
    )
    for count in range(1, 80):
        v = casadi.SX.sym("v", 3)
        parts = [*casadi.vertsplit(v), casadi.SX(-0.7)]
        for _ in range(25):
            first, second = generator.integers(len(parts), size=2)
            parts.append(rules[generator.integers(len(rules))](parts[first], parts[second]))
        results = casadi.vertcat(*parts[-6:])
        points = generator.uniform(-1, 1, (count, 3))
        expected = casadi.Function("f", [v], [results]).map(count)(points.T).full().T
        found = native.compiled(v, results)(points)
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


@needs_compiler
def test_equations_that_differ_in_the_last_digits_do_not_share_their_tapes():
    for factor in ("2", "2.0000000001", "2"):
        dynamics = Dynamics(
            nonlinear_plant("slider", f"model.equations.position={factor}*velocity")
        )
        v = np.ones(dynamics.symbolic.v.numel())
        np.testing.assert_allclose(*both(dynamics, dynamics.value, v), rtol=1e-14)


@needs_compiler
@pytest.mark.parametrize("poison", [np.nan, np.inf, 1e200])
def test_a_plan_that_is_not_finite_anywhere_is_never_safe(poison):
    *_, (_, decision) = decisions("slider")
    tube_of = partial(decision.search.verifier.tube, constraints=decision.search.constraints)
    x = decision.search.x
    plan = decision.scaled_plan
    assert tube_of(x, plan).is_safe
    for stage in range(len(plan.points)):
        points = plan.points.copy()
        gains = plan.gains.copy()
        points[stage, -1] = poison
        gains[stage, 0, 0] = poison
        for spoiled in (Plan(points, plan.gains), Plan(plan.points, gains))[: 1 + bool(stage)]:
            tube = tube_of(x, spoiled)
            assert not (tube and tube.is_safe), stage


@pytest.mark.slow
@needs_compiler
def test_threads_do_not_share_memory_and_a_wrong_shape_is_refused():
    (_, decision), *_ = decisions("two_link_arm")
    tube_of = partial(decision.search.verifier.tube, constraints=decision.search.constraints)
    x = decision.search.x
    plan = decision.scaled_plan
    starts = [x + 1e-4 * index for index in range(40)]
    with ThreadPoolExecutor(4) as pool:
        tubes = list(pool.map(lambda start: tube_of(start, plan), starts))
    for start, tube in zip(starts, tubes, strict=True):
        np.testing.assert_array_equal(tube.extent, tube_of(start, plan).extent)
    with pytest.raises(ValueError, match="shape"):
        tube_of(x, Plan(plan.points[1:], plan.gains))


@pytest.fixture
def small_library(tmp_path, monkeypatch):
    """A library that is quick to compile, and an empty cache. Returns the cache's folder."""
    (tmp_path / "answer.c").write_text(
        '__attribute__((visibility("default"))) int kept = MERGE_AGE;'
    )
    monkeypatch.setattr(library, "FOLDER", tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "my cache"))
    return tmp_path / "my cache" / "safe_rlmpc_ros"


@needs_compiler
def test_the_library_is_compiled_once_and_again_if_it_is_damaged_or_outdated(small_library):
    load_library()
    (stored,) = small_library.glob("*.so")
    written = stored.stat().st_mtime_ns
    content = stored.read_bytes()
    load_library()
    assert stored.stat().st_mtime_ns == written
    stored.unlink()
    stored.write_bytes(content[:1000])
    assert load_library().kept
    assert [len(path.read_bytes()) for path in small_library.glob("*.so")] == [len(content)]
    (library.FOLDER / "more.h").write_text("")
    load_library()
    assert len(list(small_library.glob("*.so"))) == 2


@needs_compiler
@pytest.mark.parametrize("fault", ["a file", "open to all"])
def test_a_cache_that_cannot_be_used_is_left_alone(small_library, fault):
    small_library.parent.mkdir()
    if fault == "a file":
        small_library.write_text("")
    else:
        small_library.mkdir()
        small_library.chmod(0o777)
    assert load_library().kept
    assert not list(small_library.parent.rglob("*.so"))


@pytest.mark.parametrize(
    ("compiler", "cause"),
    [("no-compiler", "'no-compiler' was not found"), ("false", "status 1"), ("cc '", "no command")],
)
def test_a_compiler_that_fails_is_named(small_library, monkeypatch, compiler, cause):
    monkeypatch.setenv("CC", compiler)
    with pytest.raises(NotCompiledError, match=cause):
        load_library()


@pytest.mark.sweep
def test_without_a_compiler_it_learns_all_the_same_and_says_so_once(tmp_path):
    problem = ROOT / "test" / "data" / "nonlinear" / "slider.yaml"
    command = [sys.executable, "-m", "safe_rlmpc_ros", "simulate", problem, "--steps", "45"]
    result = subprocess.run(
        [*command, "--out", tmp_path],
        env={**os.environ, "CC": "no-compiler"},
        capture_output=True,
        text=True,
        timeout=300,
        check=True,
    )
    assert (result.stdout + result.stderr).count("not compiled") == 1
    assert "'no-compiler' was not found" in result.stderr
    summary = (tmp_path / "summary.json").read_text()
    assert '"violations": 0' in summary
    assert '"updates_applied": 0' not in summary

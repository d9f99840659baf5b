"""Models as equations, and limits as expressions."""

import math
import pickle
import subprocess
import sys

import casadi
import numpy as np
import pytest
from plants import DOUBLE_INTEGRATOR, ROOT
from scipy.integrate import solve_ivp

from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.problem.equations.symbolic import Batched, symbols
from safe_rlmpc_ros.problem.loading import load_problem
from safe_rlmpc_ros.simulation.plant import Plant

MODEL = {
    "continuous": True,
    "constants": {"c": 0.5},
    "unknowns": {"m": {"min": 1.5, "max": 3.0}},
    "disturbances": {"push": 0.4},
    "let": {"drag": "c * v * abs(v)"},
    "equations": {"x": "v", "v": "(f + push - drag) / m - 9.81 * sin(x)"},
}
LINEAR = {**dict.fromkeys(MODEL), "A": [[1, 0.1], [0, 1]], "B": [[0], [0.1]]}
STATE = np.array([0.3, -0.6])
ACTION = np.array([2.0])


def pendulum(*overrides, **model):
    content = {
        "version": 1,
        "sample_time": 0.05,
        "states": ["x", "v"],
        "inputs": ["f"],
        "model": {**MODEL, **model},
        "constraints": {
            "state_min": [-1, -1],
            "state_max": [1, 1],
            "input_min": [-5],
            "input_max": [5],
        },
        "cost": {"state_weight": [1, 1], "input_weight": [1]},
        "noise": {"min": [-1e-5, -1e-4], "max": [1e-5, 1e-4]},
        "mpc": {"horizon": 10},
        "simulation": {"initial_state": STATE.tolist()},
    }
    return load_problem(content, overrides)


def with_rate(text, *overrides, **model):
    return pendulum(*overrides, equations={"x": "v", "v": text}, **model)


def slope(s, a, d, p):
    return [s[1], (a[0] + d[0] - 0.5 * s[1] * casadi.fabs(s[1])) / p[0] - 9.81 * casadi.sin(s[0])]


def solved(right_side, state, *held):
    result = solve_ivp(lambda _, s: right_side(s, *held), (0, 0.05), state, rtol=1e-10, atol=1e-12)
    return result.y[:, -1]


def controllers_step(equations):
    arguments = symbols(2, 1, len(equations.bounded_half_widths), len(equations.unknowns))
    return Batched.of(arguments, [equations.bounded_step(*arguments)])


@pytest.mark.parametrize("given", [MODEL["equations"], slope], ids=["text", "function"])
def test_a_sample_agrees_with_scipy(given):
    equations = pendulum(equations=given).equations
    points = np.random.default_rng(0).uniform([-1, -1, -5, -0.4, 1.5], [1, 1, 5, 0.4, 3], (20, 5))
    expected = np.array([solved(slope, *np.split(point, [2, 3, 4])) for point in points])
    arguments = np.split(points, [2, 3, 4], axis=1)
    assert np.abs(equations.advance(*arguments)[0] - expected).max() < 1e-7
    assert (np.abs(controllers_step(equations)(*arguments)[0] - expected) < [1e-5, 1e-4]).all()


def test_the_tangent_agrees_with_finite_differences():
    model = with_rate("f * (1 + x) - 3 * sin(x + 0.3) - v + 1").model
    moves = 1e-5 * np.eye(3)
    slopes = [(model.predict_pair(move) - model.predict_pair(-move)) / 2e-5 for move in moves]
    assert model.tangent.matrix == pytest.approx(np.transpose(slopes), abs=1e-5)
    assert model.tangent.offset == pytest.approx(model.predict_pair(np.zeros(3)), abs=1e-6)


def test_discrete_equations_need_no_unknowns_or_disturbances_and_may_be_numbers():
    problem = pendulum(**{**dict.fromkeys(MODEL), "equations": {"x": 0.25, "v": "x * v + f"}})
    assert (problem.mpc.kind, problem.learning.method) == ("nonlinear", "set_membership")
    assert problem.model.predict(STATE, ACTION) == pytest.approx([0.25, 1.82])


def test_a_plant_applies_its_true_unknowns_and_the_delayed_command():
    problem = pickle.loads(pickle.dumps(pendulum("simulation.unknowns.m=2.9", delay=1)))
    plant = Plant(problem, noise=iter(np.zeros((2, 2))), disturbances=iter([[0.4], [-0.1]]))
    first = solved(slope, STATE, [0], [0.4], [2.9])
    assert plant.step(ACTION) == pytest.approx(first, abs=1e-7)
    plant.unknowns = np.array([1.6])
    assert plant.step(-ACTION) == pytest.approx(solved(slope, first, ACTION, [-0.1], [1.6]))


def test_an_unknown_may_be_a_point_or_be_replaced_by_a_constant():
    point = pendulum("model.unknowns.m={min: 2, max: 2}")
    constant = pendulum("model.unknowns.m=null", "model.constants.m=2")
    assert constant.equations.unknowns == ()
    for problem in (point, constant):
        expected = solved(slope, STATE, ACTION, [0], [2])
        assert problem.model.predict(STATE, ACTION) == pytest.approx(expected)


def test_a_fast_motion_gets_the_steps_that_it_needs():
    equations = with_rate("f - 400 * v").equations
    step = controllers_step(equations)(STATE, ACTION, np.zeros(1), np.ones(1))[0]
    exact = solved(lambda s: [s[1], 2 - 400 * s[1]], STATE)
    assert 4 < equations.substeps < 32
    assert (np.abs(step - exact) < [1e-5, 1e-4]).all()


def test_a_motion_that_leaves_the_domain_of_a_root_is_not_taken_for_a_fast_one():
    assert with_rate("f - sqrt(x)").equations.substeps <= 4


@pytest.mark.parametrize(
    ("term", "count"),
    [("tanh(v)", 0), ("tanh(1000 * v / m)", 0), ("sign(c)", 0), ("tanh(x) + m * sign(v - x)", 1)],
)
def test_only_jumps_in_the_states_are_switches(term, count):
    switches = with_rate(f"f - ({term})").equations.switches
    assert (switches.count if switches else 0) == count


@pytest.mark.parametrize("term", ["sign(v)", "tanh(1000 * v)"])
def test_some_level_and_ramp_of_a_switch_give_the_true_step(term):
    equations = with_rate(f"f - {term}", disturbances=None, unknowns=None).equations
    step = controllers_step(equations)
    none = np.zeros(0)
    for v, f in np.random.default_rng(0).uniform([-0.1, -3], [0.1, 3], (30, 2)):
        pair = np.array([0, v]), np.array([f])
        calm, *moved = step(*pair, np.eye(3)[:, 1:], none)[0]
        miss = equations.advance(*pair, none, none)[0] - calm
        assert np.abs(np.linalg.solve(np.transpose(moved - calm), miss)).max() <= 1 + 1e-6


def test_limits_as_expressions_work_with_matrices_and_alone():
    limits = "constraints={expressions: [-1 <= x * v <= top, 'max(f, x)^2 <= 9']}"
    problem = pendulum(limits, **{**LINEAR, "constants": {"top": 2}})
    expressions = problem.limits.expressions
    assert problem.mpc.kind == "nonlinear"
    assert problem.model.predict(STATE, ACTION) == pytest.approx([0.24, -0.4])
    assert expressions.names == ("-1 <= x * v", "x * v <= top", "max(f, x)^2 <= 9")
    assert expressions.margins(STATE, ACTION) == pytest.approx([0.82, 2.18, 5])
    assert problem.system.least_margin(STATE, ACTION) > 0
    assert problem.system.least_margin(STATE, 2 * ACTION) < 0


def test_the_fingerprint_ignores_spelling_and_ranges():
    same = [
        pendulum(),
        pendulum(equations=slope),
        pendulum("model.unknowns.m={min: 1, max: 2, value: 1.2}", "model.substeps=3"),
        with_rate("-sin(x)*9.81 + f/m + (push - abs(v)*v/2) * m**-1", let=None, constants=None),
    ]
    assert len({problem.fingerprint for problem in same}) == 1
    spellings = ["x - 2 * v + f", "(f - v) / 3 * 3 - (v - x)"]
    assert len({with_rate(text).fingerprint for text in spellings}) == 1


def test_the_fingerprint_tells_models_and_limits_apart():
    terms = ["0", "x * v", "abs(x * v)", "max(x - 500, 0)", "sign(v)", "tanh(1000 * v)"]
    problems = [with_rate(f"f - {term}") for term in [*terms, "tanh(2000 * v)"]]
    changes = ["model.constants.c=0.501", "model.delay=1", "model.continuous=false"]
    changes += ["sample_time=0.04", "model.unknowns.m.changes=true", "model.disturbances.push=1"]
    changes += ["constraints.expressions=[x * v <= 1]", "constraints.expressions=[x * v <= 2]"]
    problems += [pendulum(), *map(pendulum, changes)]
    assert len({problem.fingerprint for problem in problems}) == len(problems)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("model.equations.v=f + dreg", r"model.equations.v: column 5, .*Did you mean drag"),
        ("model.equations.x=null", "model.equations.x: .*missing"),
        ("model.equations.z=1", "model.equations.z: unknown key"),
        ("model.equations.x=true", "model.equations.x: expected an expression"),
        ("model.equations.x=.inf", "model.equations.x: inf is not a finite"),
        ("model.equations.v=f + 9^9^9^9", "model.equations.v: .*overflow"),
        ("model.equations.v=f - f", "model.equations: no input"),
        ("model.equations.v=f - 1e5 * v", "model.equations: 64 Runge-Kutta steps"),
        ("model.equations.v=f + 1e6 * x^3", "model.equations: 64 Runge-Kutta steps"),
        ("model.equations.v=f - sign(v + push)", "model.equations: the argument of a sign"),
        ("model.let={drag: 2 * k, k: v}", "model.let.drag: column 5, .*k is not defined yet"),
        ("model.let={drag: max(v, x)}", "model.let.drag: .*in quotes"),
        ("model.constants.x=1", "model.constants.x: this name is taken"),
        ("model.unknowns.m.min=4", "model.unknowns.m.min: 4 is above"),
        ("model.unknowns.m.min=-1", "model.equations.v: .*with m = 0"),
        ("model.A=[[1, 0], [0, 1]]", "model.A: give either"),
        ("model.substeps=65", "model.substeps: 65 is outside"),
        ("constraints.expressions=[x <= m]", r"expressions\[0\]: .*no unknown"),
        ("constraints.expressions=[x <= 1, v < 1]", r"expressions\[1\]: column 3"),
        (f"constraints.expressions=[x{' <= v' * 101}]", "limit of 100"),
        (f"model.equations.v=f{' + sign(v)' * 31}", "limit of 30"),
        ("mpc.kind=tube", "mpc.kind: .*Use nonlinear"),
        ("simulation.unknowns.M=2", "simulation.unknowns.M: .*Did you mean m"),
    ],
    ids=lambda text: text[:40],
)
def test_an_error_names_the_key_and_the_cause(override, message):
    with pytest.raises(ProblemError, match=message):
        pendulum(override)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda s, a, d, p: [s[1], math.sin(a[0])], "casadi.sin"),
        (lambda s, a, d, p: [s[1], a[0] if s[0] > 0 else 0], "casadi.if_else"),
        (lambda s, a: s, "four columns"),
        (lambda s, a, d, p: [a[0]], "returns 1 values, but there are 2"),
    ],
)
def test_a_function_that_does_not_suit_symbols_is_explained(function, message):
    with pytest.raises(ProblemError, match=message):
        pendulum(equations=function)


def test_terms_that_square_each_other_do_not_multiply_in_size():
    squares = {f"t{i + 1}": f"t{i} * t{i}" for i in range(400)}
    problem = pendulum(let={"t0": "cos(x) / 2", **squares, "drag": "t400"})
    assert problem.equations.right_side.n_instructions() < 500


def test_the_size_of_all_expressions_is_limited():
    terms = dict.fromkeys(("a", "b", "drag"), "x" + "+v" * 2000)
    with pytest.raises(ProblemError, match=r"model\.let\.drag: .*limit of 10,000"):
        pendulum(let=terms)
    with pytest.raises(ProblemError, match="limit of 100,000"):
        pendulum(let={"drag": terms["a"]}, substeps=64)


def test_a_linear_problem_imports_neither_casadi_nor_mujoco():
    script = (
        "import sys; from safe_rlmpc_ros import load_problem;"
        "load_problem(sys.argv[1], ['simulation.mujoco.file=absent.xml']).system;"
        "print([name for name in ('casadi', 'mujoco') if name in sys.modules])"
    )
    command = [sys.executable, "-c", script, DOUBLE_INTEGRATOR]
    assert subprocess.check_output(command, cwd=ROOT, text=True).strip() == "[]"

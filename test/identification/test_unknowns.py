"""`identify` on equations: the ranges hold the truth, and W only what no disturbance explains.

The logs come from plants written here, and integrated by SciPy.
"""

import re
import subprocess
import sys
from functools import cache

import log_writing as logs
import numpy as np
import pytest
import yaml
from scipy.integrate import solve_ivp
from scipy.optimize import lsq_linear

from safe_rlmpc_ros import load_problem
from safe_rlmpc_ros.errors import LogError, ProblemError
from safe_rlmpc_ros.identification.equations.box_least_squares import box_least_squares
from safe_rlmpc_ros.identification.equations.fit import identify_unknowns
from safe_rlmpc_ros.identification.problem_file import provisional_problem
from safe_rlmpc_ros.logs.reading import read_log
from safe_rlmpc_ros.problem.parsing.document import read_document

CART_POLE = yaml.safe_load("""
version: 1
sample_time: 0.04
states: [position, angle, velocity, rate]
inputs: [force]
model:
  continuous: true
  constants: {g: 9.81, pole: 5.0, arm: 0.3, inertia: 0.64}
  unknowns: {cart: {min: 7.5, max: 13.5}}
  disturbances: {push: 1.0}
  let:
    coupling: pole * arm * cos(angle)
    along: force + push - velocity + pole * arm * sin(angle) * rate^2
    about: pole * g * arm * sin(angle) - rate
    acceleration: (inertia * along - coupling * about) / ((cart + pole) * inertia - coupling^2)
  equations:
    position: velocity
    angle: rate
    velocity: acceleration
    rate: (about - coupling * acceleration) / inertia
constraints:
  state_min: [-0.9, -0.2, -1, -2]
  state_max: [0.9, 0.2, 1, 2]
  input_min: [-300]
  input_max: [300]
cost: {state_weight: [10, 1, 0.1, 0.1], input_weight: [1.0e-5]}
mpc: {horizon: 40}
""")
CART = 12.5
MASS = 2.0
DRAG = 0.7
RANGES = {"mass": {"min": 1, "max": 4}, "drag": {"min": 0, "max": 2}}


def advanced(slope, state, period, *held):
    return solve_ivp(slope, (0, period), state, args=held, rtol=1e-9, atol=1e-11).y[:, -1]


def cart_pole(_, state, force):
    _, angle, velocity, rate = state
    inertia = [[CART + 5, 1.5 * np.cos(angle)], [1.5 * np.cos(angle), 0.64]]
    forces = [force - velocity + 1.5 * np.sin(angle) * rate**2, 1.5 * 9.81 * np.sin(angle) - rate]
    return [velocity, rate, *np.linalg.solve(inertia, forces)]


@cache
def balancing(pushes, noise=0.0):
    """Return rows of (state, force) under a feedback, with the push always at a corner."""
    generator = np.random.default_rng(0)
    state = np.zeros(4)
    rows = []
    for k in range(240):
        force = (state - [0.3 * (-1) ** (k // 60), 0, 0, 0]) @ [60, 500, 75, 95]
        force += generator.uniform(-15, 15)
        # A push along the net force passes for a lighter cart, which is the worst case.
        along = np.sign(cart_pole(0, state, force)[2])
        push = {"lingering": (-1) ** (k // 35), "along": along, "against": -along}[pushes]
        rows.append([*state, force])
        state = advanced(cart_pole, state, 0.04, force + push)
        state = state + noise * generator.uniform(-1, 1, 4) * [1, 1, 10, 30]
    return np.array(rows)


@cache
def sliding(noise=1e-3, delay=0, loads=(0.0,), seed=0, memory=0.0, count=200):
    """Return rows of (velocity, force) of a mass with quadratic drag."""
    generator = np.random.default_rng(seed)
    forces = np.repeat(generator.uniform(-3, 3, count // 5), 5)
    velocity = [0.0]
    w = 0.0
    rows = []
    for k, acting in enumerate([0.0] * delay + forces[: count - delay].tolist()):
        rows.append([*velocity, forces[k]])
        net = acting - loads[k * len(loads) // count]
        w = memory * w + noise * generator.uniform(-1, 1)
        velocity = advanced(lambda _, v, f: (f - DRAG * v * abs(v)) / MASS, velocity, 0.1, net) + w
    return np.array(rows)


def slider(equation="(force - drag * v * abs(v)) / mass", unknowns=RANGES, **model):
    return {
        "version": 1,
        "sample_time": 0.1,
        "states": ["v"],
        "inputs": ["force"],
        "model": {"continuous": True, "unknowns": unknowns, "equations": {"v": equation}, **model},
        "constraints": {"state_min": [-2], "state_max": [2], "input_min": [-5], "input_max": [5]},
        "cost": {"state_weight": [1], "input_weight": [0.1]},
        "mpc": {"horizon": 10},
    }


def write_log(path, problem, rows):
    table = np.column_stack([problem["sample_time"] * np.arange(len(rows)), rows])
    header = ",".join(["time", *problem["states"], *problem["inputs"]])
    np.savetxt(path, table, delimiter=",", header=header, comments="")
    return path


@pytest.fixture
def fit(tmp_path):
    def fit(problem, *runs):
        document = read_document(problem)
        paths = [write_log(tmp_path / f"{i}.csv", problem, rows) for i, rows in enumerate(runs)]
        outline = provisional_problem(document)
        result = identify_unknowns([read_log(path, outline) for path in paths], document)
        return result, {unknown.name: unknown for unknown in result.model.equations.unknowns}

    return fit


@pytest.fixture
def command(tmp_path):
    def command(problem, rows, out="out.yaml"):
        given = tmp_path / "in.yaml"
        log = write_log(tmp_path / "log.csv", problem, rows)
        given.write_text(yaml.safe_dump(problem, sort_keys=False))
        assert logs.command("identify", given, log, "--out", tmp_path / out) == 0
        return tmp_path / out

    return command


def holds(unknown, truth, width):
    return unknown.low <= truth <= unknown.high <= unknown.low + width


def says(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("pushes", ["lingering", "along", "against"])
def test_pushes_at_their_corners_leave_the_truth_in_the_range_and_stay_out_of_w(fit, pushes):
    result, found = fit(CART_POLE, balancing(pushes))
    assert holds(found["cart"], CART, width=3)
    # No log can tell the second from a lighter cart under a weaker push.
    assert found["cart"].value == pytest.approx(CART, abs=0.2 if pushes == "along" else 0.01)
    one_push = np.abs(advanced(cart_pole, np.zeros(4), 0.04, 1.0))
    assert (result.noise > 0).all() and (result.noise < 0.1 * one_push).all()
    assert (result.score.escapes, result.warnings) == (0, ())


def test_the_written_cart_pole_holds_every_transition_and_passes_check(command, capsys):
    rows = balancing("lingering", noise=1e-5)
    out = command(CART_POLE, rows)
    assert re.search(r"(?s)escape rate.*cart +12\.\d+ .*valid", capsys.readouterr().out)
    assert logs.command("check", out) == 0
    written = yaml.safe_load(out.read_text())
    problem = load_problem(out)
    assert {**written["model"], "unknowns": None} == {**CART_POLE["model"], "unknowns": None}
    assert all(written[key] == CART_POLE[key] for key in ("constraints", "cost", "mpc"))
    equations = problem.equations
    floor = np.array(written["noise"]["floor"])
    assert holds(equations.unknowns[0], CART, width=3)
    assert written["noise"]["max"] == pytest.approx(1.2 * floor, rel=1e-4)
    assert (floor < 3e-5 * np.array([1, 1, 10, 30])).all()
    pushes = np.linspace(-1, 1, 401)[:, None, None]
    ends = [
        equations.advance(rows[:-1, :4], rows[:-1, 4:], d, equations.values)[0]
        for d in pushes[[0, -1]]
    ]
    w = rows[1:, :4] - (ends[0] + (pushes + 1) / 2 * (ends[1] - ends[0]))
    assert np.abs(w / floor).max(axis=2).min(axis=0).max() < 1.02


def test_w_is_the_largest_residual_where_nothing_is_declared(fit):
    rows = sliding()
    result, found = fit(slider(), rows[:100], rows[100:])
    assert holds(found["mass"], MASS, width=0.03) and holds(found["drag"], DRAG, width=0.05)
    residuals = rows[1:, :1] - result.model.predict(rows[:-1, :1], rows[:-1, 1:])
    assert np.abs(np.delete(residuals, 99)).max() <= result.floor[0] < 1.5e-3
    assert (result.transitions, result.score.count, result.warnings) == (198, 48, ())
    assert result.score.error == pytest.approx(1e-3 / np.sqrt(3), rel=0.25)


@pytest.mark.parametrize("seed", range(5))
def test_correlated_residuals_leave_the_truth_in_the_range(fit, seed):
    result, found = fit(slider(), sliding(seed=seed, memory=0.99))
    assert holds(found["mass"], MASS, width=0.5) and holds(found["drag"], DRAG, width=1)
    assert says(result, "the residuals of v are far from independent")


def test_w_covers_the_controller_s_own_integration_error(fit):
    # A lag as short as the sample, so that one Runge-Kutta step is visibly wrong.
    forces = sliding()[:, 1]
    states = [0.0]
    for force in forces[:-1]:
        states.append(force + (states[-1] - force) * np.exp(-1.0))
    problem = slider("rate * (force - v)", {"rate": {"min": 5, "max": 15}}, substeps=1)
    result, found = fit(problem, np.column_stack([states, forces]))
    one_step = (1 - 1 + 1 / 2 - 1 / 6 + 1 / 24 - np.exp(-1)) * np.abs(states - forces)[:-1].max()
    assert result.floor == pytest.approx(one_step, rel=0.05) and result.noise > one_step
    assert holds(found["rate"], 10, width=0.1)


def test_a_ratio_and_an_idle_term_are_named_and_keep_their_ranges(fit):
    unknowns = {**RANGES, "gain": {"min": 0.5, "max": 2}, "stop": {"min": 0, "max": 9, "value": 0}}
    equation = "gain * force / mass - drag * v * abs(v) - stop * max(v - 5, 0)"
    result, found = fit(slider(equation, unknowns), sliding())
    assert says(result, "cannot tell mass and gain apart") and says(result, "do not excite stop")
    assert len(result.warnings) == 2
    for name in ("mass", "gain", "stop"):
        assert (found[name].low, found[name].high) == (unknowns[name]["min"], unknowns[name]["max"])
    assert found["gain"].value / found["mass"].value == pytest.approx(1 / MASS, rel=0.01)
    assert holds(found["drag"], DRAG / MASS, width=0.03)


def test_two_equally_good_fits_are_both_in_the_range(fit):
    unknowns = {"mass": RANGES["mass"], "root": {"min": -2, "max": 2}}
    result, found = fit(slider("(force - root^2 * v * abs(v)) / mass", unknowns), sliding())
    assert found["root"].low < -np.sqrt(DRAG) and np.sqrt(DRAG) < found["root"].high < 1
    assert says(result, "separate values of root fit equally well")


def test_a_load_that_changes_keeps_its_range_and_stays_out_of_w(fit):
    unknowns = {**RANGES, "load": {"min": 0, "max": 0.2, "changes": True}}
    problem = slider("(force - load - drag * v * abs(v)) / mass", unknowns)
    result, found = fit(problem, sliding(noise=1e-4, loads=(0.0, 0.2, 0.2, 0.0)))
    assert (found["load"].low, found["load"].high, found["load"].changes) == (0, 0.2, True)
    assert found["load"].value == pytest.approx(0.1, abs=0.05)
    assert holds(found["mass"], MASS, width=1) and holds(found["drag"], DRAG, width=1.5)
    assert result.noise[0] < 0.1 * (0.1 * 0.1 / MASS)


def test_a_range_that_misses_the_truth_is_pointed_out(fit):
    result, found = fit(slider(unknowns={**RANGES, "mass": {"min": 1, "max": 1.8}}), sliding())
    assert says(result, "the best fit of mass is at its max of 1.8")
    assert found["mass"].high == 1.8 and result.noise[0] > 0.01


def test_a_delay_is_suggested_and_then_used(fit):
    assert says(fit(slider(), sliding(delay=2))[0], "model.delay: 2")
    result, found = fit(slider(delay=2), sliding(delay=2))
    assert holds(found["mass"], MASS, width=0.03) and not result.warnings


def test_equations_without_unknowns_get_a_noise_set_and_a_held_out_score(fit):
    rows = sliding().copy()
    rows[180, 0] += 0.1  # spoils the transition into it and the one out of it
    result, found = fit(slider(f"(force - {DRAG} * v * abs(v)) / {MASS}", {}), rows)
    assert not found and result.floor == pytest.approx(0.1, rel=0.02)
    assert result.score.escapes == 2 and says(result, "t = 18")


def test_a_discrete_model_is_fitted_to_a_long_log_that_moves_only_briefly(fit):
    generator = np.random.default_rng(0)
    rows = np.zeros((12_000, 2))
    rows[9000:9003, 1] = 3.0
    for k, w in enumerate(generator.uniform(-1e-3, 1e-3, len(rows) - 1)):
        rows[k + 1, 0] = 0.9 * rows[k, 0] + 0.1 * rows[k, 1] / MASS + w
    problem = slider("0.9 * v + 0.1 * force / mass", {"mass": RANGES["mass"]}, continuous=False)
    assert holds(fit(problem, rows)[1]["mass"], MASS, width=0.1)


def test_short_logs_and_undefined_equations_are_refused_with_the_cause(fit):
    with pytest.raises(LogError, match="9 transitions are too few: this model needs 14"):
        fit(slider(), sliding()[:10])
    result, _ = fit(slider(), sliding()[:16])
    assert result.score is None and says(result, "none was held out")
    rows = sliding().copy()
    rows[50, 0] = -9.0
    with pytest.raises(LogError, match=r"t = 5.1 s: the equations predict no finite v"):
        fit(slider("force / mass - drag * sqrt(v + 8)"), rows)


def test_the_simulation_and_the_reference_are_kept(command, capsys):
    problem = {**slider(), "simulation": {"unknowns": {"mass": 3.0}}}
    problem["mpc"]["state_reference"] = [0.5]
    written = yaml.safe_load(command(problem, sliding()).read_text())
    assert (written["simulation"], written["mpc"]) == (problem["simulation"], problem["mpc"])
    assert "simulation.unknowns.mass was kept, but its 3 is outside" in capsys.readouterr().err


def test_mujoco_s_file_is_still_found_from_another_folder(command, tmp_path):
    pytest.importorskip("mujoco")
    (tmp_path / "body.xml").write_text(
        '<mujoco><worldbody><body><joint name="slide" type="slide" axis="1 0 0"/>'
        '<geom size="0.1" mass="2"/></body></worldbody>'
        '<actuator><motor name="motor" joint="slide"/></actuator></mujoco>'
    )
    mujoco = {"file": "body.xml", "velocities": {"v": "slide"}, "actuators": {"force": "motor"}}
    out = command({**slider(), "simulation": {"mujoco": mujoco}}, sliding(), "fitted/out.yaml")
    written = yaml.safe_load(out.read_text())["simulation"]["mujoco"]
    assert written == {**mujoco, "file": "../body.xml"}


def test_the_manual_s_heater_on_its_public_log(tmp_path, capsys):
    log = logs.shared_data("tclab/tclab_sine_test_5min_period.csv")
    problem = logs.ROOT / "test" / "data" / "heater.yaml"
    out = tmp_path / "out.yaml"
    assert logs.command("identify", problem, log, "--out", out, "--set", "model.delay=2") == 0
    fits = re.search(r"T1 .* ([\d.]+)% +([\d.]+)%", capsys.readouterr().out).groups()
    assert float(fits[0]) > 97 and float(fits[1]) > 92
    # The board's usual figures: 4 g at 500 J/(kg K).
    assert holds(load_problem(out).equations.unknowns[0], 2.0, width=0.5)
    assert "\n    glow1: emissivity * sigma * (T1 + 273.15)^4\n" in out.read_text()


def test_noise_that_leaves_no_tube_names_its_sample(command):
    rows = sliding().copy()
    rows[100, 0] += 5
    with pytest.raises(ProblemError, match=r"(?s)t = 10.*largest residual of v.*written, to edit"):
        command(slider(), rows)


def test_each_small_problem_agrees_with_scipy():
    generator = np.random.default_rng(0)
    for shape in [(40, 5, 3), (40, 2, 4)]:
        G = generator.normal(size=shape)
        r = generator.normal(size=shape[:2])
        high = generator.choice([0.0, 0.3, 1.0], size=(40, shape[2]))
        for k, x in enumerate(box_least_squares(G, r, high - 1, high)):
            best = lsq_linear(G[k], r[k], (high[k] - 1, high[k]), method="bvls")
            assert np.sum((r[k] - G[k] @ x) ** 2) / 2 == pytest.approx(best.cost, abs=1e-9)


def test_a_linear_problem_imports_no_casadi(tmp_path):
    data = logs.ROOT / "test" / "data"
    words = ["identify", data / "motor.yaml", data / "motor.csv", "--out", tmp_path / "out.yaml"]
    code = "import sys; from safe_rlmpc_ros.cli import main; "
    code += "sys.exit(main() or 'casadi' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code, *words], cwd=logs.ROOT).returncode == 0

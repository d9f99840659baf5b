"""A limit that is far away behaves as no limit, and changes no margin or tolerance."""

from dataclasses import asdict, replace

import numpy as np
import pytest
from plants import ROOT, SCALAR, published_path, random_plant
from runs import run

from safe_rlmpc_ros import SafeAgent, TubeMpc, load_parameters, load_problem
from safe_rlmpc_ros.loop.record.recorder import Recorder
from safe_rlmpc_ros.problem.parsing.document import read_document
from safe_rlmpc_ros.simulation.starts import feasible_start

DATA = ROOT / "test" / "data"
CART = DATA / "cart.yaml"
DISTANCES = [1e3, 1e4, 1e6, 1e9, 1e12, 1e15]
# Each names the limits of the cart that move away to `far`.
CART_LIMITS = {
    "position above": lambda far: {"state_min": [0, -1.5], "state_max": [far, 1.5]},
    "position": lambda far: {"state_min": [-far, -1.5], "state_max": [far, 1.5]},
    "velocity": lambda far: {"state_min": [-1, -far], "state_max": [1, far]},
    "force above": lambda far: {"input_max": [far]},
    "force": lambda far: {"input_min": [-far], "input_max": [far]},
    "mixed": lambda far: {"mixed": {"C": [[1, 1]], "D": [[0.1]], "max": [far]}},
    "all but one side": lambda far: {
        "state_min": [0, -far],
        "state_max": [far, far],
        "input_min": [-far],
        "input_max": [far],
    },
}


def changed(path, **sections):
    content = read_document(path).data
    for name, keys in sections.items():
        content[name] = {**content.get(name, {}), **keys}
    return load_problem(content)


def with_sides(problem, sides, distances):
    """The problem with some sides, shape (2, n + m), moved out to `distances` from the origin."""
    limits = problem.limits
    cost = problem.cost
    n = len(problem.states)
    lower, upper = np.where(sides, np.array([[-1], [1]]) * distances, limits.box)
    bounds = {"state_min": lower[:n], "state_max": upper[:n]}
    bounds |= {"input_min": lower[n:], "input_max": upper[n:]}
    content = {
        "version": 1,
        "sample_time": problem.sample_time,
        "states": list(problem.states),
        "inputs": list(problem.inputs),
        "model": asdict(problem.model),
        "constraints": bounds,
        "cost": asdict(cost),
        "noise": vars(problem.noise.first),
        "mpc": {"horizon": problem.mpc.horizon},
    }
    return replace(load_problem(content), simulation=problem.simulation)


def assert_same_controller(far, open_):
    assert np.array_equal(far.system.scale, open_.system.scale)
    mpc = TubeMpc(far)
    twin = TubeMpc(open_)
    scale = far.system.scale
    nx = far.system.nx
    assert np.abs((mpc.parameters.reference - twin.parameters.reference) / scale).max() < 1e-9
    generator = np.random.default_rng(0)
    for spread in np.linspace(0.05, 1.5, 12):
        state = twin.parameters.x_r + spread * scale[:nx] * generator.uniform(-1, 1, nx)
        plan = mpc.solve(state)
        expected = twin.solve(state)
        assert plan.feasible == expected.feasible
        if plan.feasible:
            assert np.abs((plan.action - expected.action) / scale[nx:]).max() < 1e-6


def assert_same_learning(far, expected):
    found = run(far, len(expected.actions))
    assert found.summary["version"] == expected.summary["version"] > 0
    assert (
        np.abs((found.actions - expected.actions) / far.system.scale[far.system.nx :]).max() < 1e-4
    )
    assert found.final_cost == pytest.approx(expected.final_cost, rel=1e-5)
    assert found.summary["least_margin"] == pytest.approx(
        expected.summary["least_margin"], abs=1e-4
    )
    assert not found.violations


@pytest.mark.parametrize("limits", CART_LIMITS)
@pytest.mark.parametrize("weights", [[1, 0.01], [1, 0]])
def test_the_cart_s_controller_is_that_of_open_limits(limits, weights):
    def cart(far):
        return changed(CART, constraints=CART_LIMITS[limits](far), cost={"state_weight": weights})

    open_ = cart(np.inf)
    for far in map(cart, DISTANCES):
        assert_same_controller(far, open_)
        assert TubeMpc(far).parameters.x_r == pytest.approx([0.5, 0], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("limits", CART_LIMITS)
def test_the_cart_explores_and_learns_as_with_open_limits(limits):
    settings = {"cost": {"state_target": [-3, 0]}, "learning": {"exploration": 0.02}}
    if limits == "position":
        settings["cost"] = {"state_target": [3, 0]}
    expected = run(changed(CART, constraints=CART_LIMITS[limits](np.inf), **settings), 300)
    for far in (1e3, 1e15):
        cart = changed(CART, constraints=CART_LIMITS[limits](far), **settings)
        assert_same_learning(cart, expected)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_far_sides_of_random_plants_in_mixed_units_are_as_open_ones(seed):
    plant = random_plant(seed, 2 + seed % 4, beyond=True)
    generator = np.random.default_rng(seed)
    scale = plant.system.scale
    sides = generator.random((2, len(scale))) < generator.choice([0.3, 0.7])
    # One state keeps the side that the target is beyond, and another loses at least one.
    target = plant.cost.state_target / scale[: len(plant.states)]
    pressed = np.abs(target).argmax()
    sides[int(target[pressed] > 0), pressed] = False
    sides[0, pressed - 1] = True
    distances = np.minimum(scale * 10 ** generator.uniform(3, 15, sides.shape), 1e15)
    far = with_sides(plant, sides, distances)
    open_ = with_sides(plant, sides, np.inf)
    assert_same_controller(far, open_)
    assert_same_learning(far, run(open_, 200))


@pytest.mark.parametrize("name", ["afti16", "flat_noise", "mayne2005", "quadcopter"])
@pytest.mark.parametrize("far", [1e6, 1e15])
def test_a_published_plant_may_write_a_large_number_for_no_limit(name, far):
    plant = load_problem(published_path(name))
    sides = np.isinf(plant.limits.box)
    sides[1, 0] = True
    assert_same_controller(with_sides(plant, sides, far), with_sides(plant, sides, np.inf))


@pytest.mark.parametrize("far", DISTANCES)
def test_a_millimetre_past_the_near_side_is_a_violation(far):
    problem = changed(CART, constraints=CART_LIMITS["position above"](far))
    recorder = Recorder(problem)
    SafeAgent(problem, listener=recorder).step([-0.001, 0])
    assert recorder.summary()["violations"] == 1
    assert recorder.summary()["least_margin"] == pytest.approx(-0.001)


@pytest.mark.parametrize("far", DISTANCES)
def test_a_residual_just_outside_the_noise_set_is_a_breach(far):
    problem = changed(CART, constraints=CART_LIMITS["position above"](far))
    shoves = iter([np.array([0.010001, 0]), *np.zeros((4, 2))])
    assert run(problem, 5, noise=shoves).summary["breaches"] == 1


@pytest.mark.parametrize("far", [1e3, 1e6])
def test_a_far_limit_still_holds_when_the_target_is_beyond_it(far):
    problem = changed(
        CART,
        constraints=CART_LIMITS["position above"](far),
        cost={"state_target": [far + 3, 0]},
    )
    result = run(problem, 300)
    assert far - 0.2 < result.states[-50:, 0].min() and not result.violations


@pytest.mark.parametrize("origin", [1e3, -1e6])
def test_narrow_limits_far_from_the_origin_keep_their_scale(origin):
    limits = {"state_min": [origin - 1, -1.5], "state_max": [origin + 1, 1.5]}
    problem = changed(CART, constraints=limits, cost={"state_target": [origin + 3, 0]})
    assert problem.system.scale.tolist() == [1, 1.5, 10]
    result = run(problem, 300)
    plain = run(changed(CART, cost={"state_target": [3, 0]}), 300)
    assert result.final_cost == pytest.approx(plain.final_cost, rel=5e-3)
    assert not result.violations


@pytest.mark.parametrize("delay", [0, 2])
def test_validate_starts_where_it_would_with_an_open_limit(delay):
    def starts(far):
        cart = changed(CART, constraints=CART_LIMITS["position above"](far), model={"delay": delay})
        mpc = TubeMpc(cart)
        generator = np.random.default_rng(0)
        return np.array([feasible_start(mpc, generator) for _ in range(5)])

    assert starts(1e6) == pytest.approx(starts(np.inf))


@pytest.mark.parametrize("path", sorted(ROOT.glob("config/*.yaml")), ids=lambda path: path.stem)
@pytest.mark.parametrize(("cost", "noise"), [(1, 1), (1e-6, 1), (1e6, 1), (1, 1e-6), (1, 0)])
def test_an_ordinary_signal_s_scale_is_half_its_range(path, cost, noise):
    problem = load_problem(path)
    weights = {key: cost * getattr(problem.cost, key) for key in ("state_weight", "input_weight")}
    first = replace(problem.noise.first, m=noise * problem.noise.first.m)
    problem = replace(
        problem, cost=replace(problem.cost, **weights), noise=replace(problem.noise, first=first)
    )
    limits = problem.limits
    ranges = np.r_[limits.state_max - limits.state_min, limits.input_max - limits.input_min]
    scale = np.r_[
        problem.system.scale[: len(problem.states)], problem.system.scale[problem.system.nx :]
    ]
    assert np.array_equal(scale[np.isfinite(ranges)], ranges[np.isfinite(ranges)] / 2)


def test_heavy_weights_on_a_precise_plant_make_every_range_far_and_do_no_harm():
    def cart(weight):
        return changed(
            CART,
            cost={
                "state_weight": [weight, weight / 100],
                "input_weight": [weight / 100],
                "state_target": [3, 0],
            },
            noise={"min": [-1e-6, -1e-6], "max": [1e-6, 1e-6]},
            simulation={"initial_state": [-0.9, 0]},
        )

    plain = run(cart(1), 500)
    heavy = run(cart(1e8), 500)
    assert heavy.final_cost / 1e8 == pytest.approx(plain.final_cost, rel=1e-3)
    assert heavy.summary["modes"] == {"optimal": 500} and not heavy.violations


def test_the_scalar_mpc_learns_the_same_however_far_its_input_may_fall():
    near, far = (run(changed(SCALAR, constraints={"input_min": [-d]}), 300) for d in (1e4, 1e12))
    assert far.actions == pytest.approx(near.actions)
    assert far.summary["version"] > 0 and not far.violations


def test_parameters_that_release_0_1_learned_with_a_far_limit_still_load():
    problem = changed(CART, constraints=CART_LIMITS["velocity"](1e9))
    stored = load_parameters(DATA / "parameters_far_limit.json")
    for theta in (
        SafeAgent(problem, parameters=stored).parameters,
        TubeMpc(problem, stored).parameters,
    ):
        # The stored reference drifts by 0.5 mm a sample, which the old tolerance let pass.
        assert problem.model.predict(theta.x_r, theta.u_r) == pytest.approx(theta.x_r, abs=1e-12)
        assert theta.x_r == pytest.approx(stored.x_r, abs=0.01)
        assert np.array_equal(theta.H, stored.H) and np.array_equal(theta.m, stored.m)

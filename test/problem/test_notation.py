"""Problem files as engineers type them give the same problem as the plain spelling."""

import math

import log_writing as logs
import numpy as np
import pytest

from safe_rlmpc_ros import load_problem
from safe_rlmpc_ros.errors import ProblemError

LIMITS = "{state_min: [-1, null], state_max: [2, null], input_min: [-3], input_max: [4]}"
SAME = [
    ("constraints.state_max", "[1, inf]", "[1, null]"),
    ("constraints.state_max", "[1 +Infinity]", "[1, null]"),
    ("constraints.state_min", "[-1, -Inf]", "[-1, null]"),
    ("constraints.state_max", "[pi/4, 2 * π]", f"[{math.pi / 4}, {2 * math.pi}]"),
    ("constraints.state_min", "[-sqrt(2)/2 -2^2]", f"[{-(2**0.5) / 2}, -4]"),
    ("constraints.state_min", "[1 - 2 -atan2(1, 0)]", f"[-1, {-math.pi / 2}]"),
    ("sample_time", "1/20", "0.05"),
    ("model.A", "[1 0.1; 0 0.95]", "[[1, 0.1], [0, 0.95]]"),
    ("model.A", "[1, 1e-01; 0, 0.95;]", "[[1, 0.1], [0, 0.95]]"),
    ("model.A", "'[1 -0.1; 0 19/20]'", "[[1, -0.1], [0, 0.95]]"),
    ("model.A", "[[1 0.1], [0 0.95]]", "[[1, 0.1], [0, 0.95]]"),
    ("model.B", "[0.005; 1/10]", "[[0.005], [0.1]]"),
    ("noise.max", "[0.03; 0.02]", "[0.03, 0.02]"),
    ("cost.state_weight", "[2 1; 1 3]", "[[2, 1], [1, 3]]"),
    ("cost.state_weight", "{velocity: 3, position: 2}", "[2, 3]"),
    ("cost.state_target", "{position: pi}", f"[{math.pi}, 0]"),
    ("constraints.state_max", "{velocity: 2}", "[null, 2]"),
    ("constraints", "{position: [-1, 2], force: {min: -3, max: 4}}", LIMITS),
    ("constraints", "{position: [-1 2], velocity: [-inf inf], force: [-3; 4]}", LIMITS),
    ("constraints.mixed", "{C: [1 1; 1 -1], max: [2 3]}", "{C: [[1, 1], [1, -1]], max: [2, 3]}"),
    ("noise.floor", "{position: 0.01, velocity: 0.02}", "[0.01, 0.02]"),
    ("inputs", "force", "[force]"),
    ("states", "position, velocity", "[position, velocity]"),
]


def numbers(problem):
    model = problem.model
    limits = problem.limits
    cost = problem.cost
    noise = problem.noise
    parts = (model.A, model.B, limits.C, limits.lower, limits.upper, noise.first.m)
    parts += (cost.state_weight, cost.state_target, problem.sample_time)
    return np.concatenate([np.ravel(each) for each in (*parts, (noise.floor or noise.first).m)])


@pytest.mark.parametrize(("key", "typed", "plain"), SAME)
def test_it_is_read_as_meant(key, typed, plain):
    one, other = (load_problem(logs.DOUBLE_INTEGRATOR, [f"{key}={v}"]) for v in (typed, plain))
    assert (one.states, one.inputs) == (other.states, other.inputs)
    assert numbers(one) == pytest.approx(numbers(other), rel=1e-15)


@pytest.mark.parametrize(
    ("assignment", "cause"),
    [
        ("model.A=[1 0,1; 0 0,95]", "both commas and spaces.*point, not a comma"),
        ("model.A=[1 0.1; 0]", "2 numbers in row 2"),
        ("noise.max=[0,5; 1,5]", "point, not a comma"),
        ("noise.max=[inf, 1]", "not a finite number"),
        ("noise.max={position: 1}", r"noise.max.velocity: this key is required"),
        ("sample_time=1/0", "no finite value"),
        ("sample_time=100ms", "without a unit"),
        ("sample_time=2024-01-02", "expected a number"),
        ("constraints.state_max={postion: 1}", "Did you mean position"),
        ("constraints.position=[-1, 1]", "state_min or state_max limits it too"),
        ("constraints={position: 1}", r"expected \[min, max\]"),
        ("constraints={position: [1, -1]}", "constraints.position: .*not below"),
        ("constraints.input_max=", "the value is empty.*constraints.input_max=null"),
    ],
)
def test_what_could_mean_two_things_is_refused(assignment, cause):
    with pytest.raises(ProblemError, match=cause):
        load_problem(logs.DOUBLE_INTEGRATOR, [assignment])


def test_null_removes_a_limit():
    problem = load_problem(logs.DOUBLE_INTEGRATOR, ["constraints.input_max=null"])
    assert problem.limits.input_max[0] == math.inf


def test_identify_writes_such_a_file_so_that_it_reads_the_same(tmp_path):
    log = logs.write_csv(tmp_path / "log.csv", *logs.rollout(100))
    out = tmp_path / "out.yaml"
    typed = [
        "constraints={position: [-pi/2 inf], force: [-10 10]}",
        "cost.state_weight=[2, 1; 1, 3]",
    ]
    words = [word for each in (*typed, "inputs=force") for word in ("--set", each)]
    assert logs.command("identify", logs.DOUBLE_INTEGRATOR, log, "--out", out, *words) == 0
    problem = load_problem(out)
    assert problem.limits.lower.tolist() == [-math.pi / 2, -10]
    assert problem.cost.state_weight.tolist() == [[2, 1], [1, 3]]

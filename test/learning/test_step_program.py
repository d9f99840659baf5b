"""The learning step's conic form, against the same program as cvxpy states it."""

import cvxpy as cp
import numpy as np
import pytest

from safe_rlmpc_ros.learning.step_program import DAMPING, StepData, StepProgram


def solved_by_cvxpy(data):
    step = cp.Variable(len(data.gradient))
    r = step[: len(data.root)]
    rest = step[len(data.root) :]
    curvature = cp.sum_squares(data.jacobian @ step) + DAMPING * cp.sum_squares(step)
    constraints = [
        cp.norm(rest) <= data.radius,
        data.rows @ step <= data.spare,
        cp.sum_squares(data.root @ r) + data.slope @ step <= 0,
        cp.norm(r) <= 1,
    ]
    cp.Problem(cp.Minimize(data.gradient @ step + curvature / 2), constraints).solve(cp.CLARABEL)
    return step.value


@pytest.mark.parametrize("size_of_root", [1.0, 0.01], ids=["cost binds", "length binds"])
@pytest.mark.parametrize(("size", "references", "rows"), [(7, 1, 7), (12, 3, 3), (9, 1, 1)])
def test_the_step_is_the_one_that_cvxpy_finds(size, references, rows, size_of_root):
    program = StepProgram()
    for seed in range(8):
        draw = np.random.default_rng(seed).normal
        data = StepData(
            gradient=draw(size=size),
            jacobian=size_of_root * draw(size=(rows, size)),
            radius=0.3,
            rows=draw(size=(6, size)),
            spare=np.abs(draw(size=6)) / 10 / size_of_root,
            root=size_of_root * draw(size=(references, references)),
            slope=draw(size=size),
        )
        np.testing.assert_allclose(program.solve(data), solved_by_cvxpy(data), atol=2e-3)

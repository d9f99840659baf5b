"""Local coordinates, free of units, for the part of θ that shapes the policy."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.arrays import Array, symmetric
from safe_rlmpc_ros.mpc.tube.design.reference import with_room
from safe_rlmpc_ros.mpc.tube.mpc import TubeMpc
from safe_rlmpc_ros.mpc.tube.parameters import TubeParameters
from safe_rlmpc_ros.sets.evidence import Evidence
from safe_rlmpc_ros.sets.noise import noise_rules


class Coordinates:
    """A step d = (r, X, N) around one MPC's parameters.

        (x_r, u_r) + basis r        always a steady state; r is in each signal's scale
        L (I + X) L', LL' = H       positive definite while |X| < 1
        M + N, row by row           m follows, so W always fits the evidence

    N is left out in more than three dimensions, and before `noise.min_samples`.

    Attributes:
        mpc: The MPC whose parameters are the origin.
        evidence: What W must hold.
        size: The length of d.
        references: The length of r, which comes first.
        normals: The length of N, which comes last.
    """

    def __init__(self, mpc: TubeMpc, evidence: Evidence) -> None:
        self.mpc = mpc
        self.evidence = evidence
        problem = mpc.problem
        theta = mpc.parameters
        self._rules = noise_rules(problem)
        self._basis = problem.system.steady_basis
        self._cholesky = np.linalg.cholesky(theta.H)
        # The free entries of a symmetric X, and each one's weight in its norm.
        rows, columns = np.triu_indices(len(theta.H))
        self._upper = (rows, columns)
        self._norms = np.where(rows == columns, 1.0, np.sqrt(2))
        self._lengths = np.linalg.norm(theta.M * self._rules.template.unit, axis=1, keepdims=True)
        # The point at which each facet touches the evidence, which is dm/dM. None if M is fixed.
        self._contacts: Array | None = None
        self.normals = 0
        if self._rules.learns_normals and evidence.count >= problem.noise.min_samples:
            _, self._contacts = self._rules.fitted_offsets(theta.M, evidence)
            self.normals = theta.M.size
        self.references = self._basis.shape[1]
        self.size = self.references + len(self._norms) + self.normals

    def project(self, gradient: Mapping[str, Array]) -> Array:
        """Turn gradients by parameter name, with a leading axis, into shape (samples, size)."""
        count = len(next(iter(gradient.values())))
        rows = np.zeros((count, self.size))
        normals_start = self.references + len(self._norms)
        if "x_r" in gradient:
            in_reference = np.concatenate([gradient["x_r"], gradient["u_r"]], axis=1)
            rows[:, : self.references] = in_reference @ self._basis
        if "H" in gradient:
            X = self._cholesky.T @ symmetric(gradient["H"]) @ self._cholesky
            rows[:, self.references : normals_start] = (
                X[:, self._upper[0], self._upper[1]] * self._norms
            )
        if self._contacts is not None and "M" in gradient:
            N = gradient["M"] + gradient["m"][:, :, None] * self._contacts
            rows[:, normals_start:] = (N * self._lengths / self._rules.template.unit).reshape(
                count, -1
            )
        return rows

    def move(self, step: Array) -> TubeParameters:
        """Return θ after `step`, with the reference drawn back if the exact tube needs more room.

        Raises:
            ParameterError: If the step leaves no tube.
        """
        problem = self.mpc.problem
        theta = self.mpc.parameters
        normals_start = self.size - self.normals
        nx = problem.system.nx
        r = step[: self.references]
        entries = step[self.references : normals_start]
        N = step[normals_start:]
        reference = theta.reference + self._basis @ r
        H = theta.H
        M = theta.M
        m = theta.m
        if entries.any():
            X = np.zeros_like(H)
            X[self._upper] = entries / self._norms
            X.T[self._upper] = X[self._upper]
            H = symmetric(H + self._cholesky @ X @ self._cholesky.T)
        if N.any():
            unit = self._rules.template.unit
            M = M + N.reshape(M.shape) * self._lengths / unit
            M = M * self._lengths / np.linalg.norm(M * unit, axis=1, keepdims=True)
            m = self._rules.fitted_offsets(M, self.evidence)[0]
        moved = replace(theta, H=H, M=M, m=m, x_r=reference[:nx], u_r=reference[nx:])
        return with_room(problem, moved)

    def reference_step(self, theta: TubeParameters) -> Array:
        """Return the r that leads to the reference of `theta`."""
        scale = self.mpc.problem.system.scale
        return (theta.reference - self.mpc.parameters.reference) / scale**2 @ self._basis


Chart = Coordinates  # its name in release 0.1.0

"""What every model can do, and the linear model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array, frozen


def digits(values: Array) -> list[str]:
    """Return each value to ten digits, so that rounding on another machine does not change it."""
    return [f"{value + 0.0:.9e}" for value in values.flat]


@dataclass(frozen=True)
class Unknown:
    """A parameter of a model, with its first range and its best estimate.

    One that `changes` may take any value of that range at each sample.
    """

    name: str
    low: float
    high: float
    value: float
    changes: bool = False


class Model(ABC):
    """How a plant with n states s and m inputs a moves in one sample.

    Attributes:
        has_linear_observer: Whether states that are not measured come from the linear observer,
            whose residuals then make up the noise set.
    """

    has_linear_observer = True

    @property
    @abstractmethod
    def digits(self) -> list[list[str]]:
        """The numbers that identify this model, as text for the fingerprint."""

    @property
    @abstractmethod
    def tangent(self) -> LinearModel:
        """A linear model that is near this one where the plant works. It only gives sizes."""

    @property
    def uncertainty(self) -> Array:
        """Roughly how far a step may be off besides W, shape (n,). It only gives sizes."""
        return np.zeros(len(self.tangent.A))

    @property
    def unknowns(self) -> tuple[Unknown, ...]:
        """The parameters that learning narrows down."""
        return ()

    def rest(self, state: Array, unknowns: Array | None = None) -> tuple[Array, Array] | None:
        """Return the nearest steady state and its input, if they are known in closed form."""
        return None

    def completed(self, states: Any) -> Any:
        """Return whole states, shape (..., n), for a target that may leave out what is implied."""
        return states

    @abstractmethod
    def predict(self, state: Array, action: Array) -> Array:
        """Return the next state without noise, for one sample or for rows of samples."""

    def predict_pair(self, pair: Array) -> Array:
        """Return the next state for one state and input, joined in one array."""
        return self.predict(*np.split(pair, [len(self.tangent.A)]))


@dataclass(frozen=True, eq=False)
class LinearModel(Model):
    """s+ = A s + B a + offset + w, with A (n, n), B (n, m) and offset (n,).

    `continuous` is the model of ds/dt that this one was made from, if it was.
    """

    A: Array
    B: Array
    offset: Array
    continuous: LinearModel | None = field(default=None, kw_only=True)

    @property
    def digits(self) -> list[list[str]]:
        """The numbers that identify this model, as text for the fingerprint."""
        return [digits(part) for part in (self.A, self.B, self.offset)]

    @property
    def tangent(self) -> LinearModel:
        """The model itself."""
        return self

    @cached_property
    def matrix(self) -> Array:
        """[A B], shape (n, n + m)."""
        return np.hstack([self.A, self.B])

    def predict(self, state: Array, action: Array) -> Array:
        """Return the next state without noise, for one sample or for rows of samples."""
        return np.dot(state, self.A.T) + np.dot(action, self.B.T) + self.offset

    def predict_pair(self, pair: Array) -> Array:
        """Return the next state for one joined state and input, by a single product."""
        return self.matrix.dot(pair) + self.offset

    def discretised(self, sample_time: float) -> LinearModel:
        """Read this model as ds/dt, and return its zero-order-hold equivalent."""
        # Imported late, since launch files read problems in a Python that has only ROS.
        from scipy.linalg import expm

        n, m = self.B.shape
        generator = np.zeros((n + m + 1, n + m + 1))
        generator[:n] = np.column_stack([self.matrix, self.offset])
        with np.errstate(all="ignore"):
            held = expm(generator * sample_time)[:n]
        # Rounding dust in place of a zero differs between machines, and so would the fingerprint.
        held[np.abs(held) < 1e-15 * np.abs(held).max(axis=1, keepdims=True)] = 0.0
        return LinearModel(
            A=frozen(held[:, :n]),
            B=frozen(held[:, n:-1]),
            offset=frozen(held[:, -1]),
            continuous=self,
        )

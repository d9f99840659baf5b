"""A QP's constraint matrix, whose many terminal rows are kept as a product of thin factors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from safe_rlmpc_ros.arrays import Array


@dataclass(frozen=True, eq=False)
class Rows:
    """G = [head; left @ right], shape (rows, variables).

    Attributes:
        head: The rows that are stored as they are.
        factors: `left` and `right`, whose product is the tail, or `None` if G is all head.
        stage: If G starts with the stages of a plan, how many rows each has.
        stages: How many such stages there are.
    """

    head: Array
    factors: tuple[Array, Array] | None = None
    stage: int = 0
    stages: int = 0

    @cached_property
    def shape(self) -> tuple[int, int]:
        """(rows, variables)."""
        tail = 0 if self.factors is None else len(self.factors[0])
        return len(self.head) + tail, self.head.shape[1]

    @cached_property
    def lengths(self) -> Array:
        """Each row's norm. A row that is zero but for rounding gets zero: no y can move it."""
        parts = [self.head]
        if self.factors is not None:
            left, right = self.factors
            # With right' = QR, the rows of left @ R' are as long as those of left @ right.
            parts.append(left @ np.transpose(np.linalg.qr(right.T, mode="r")))
        lengths = np.sqrt(np.concatenate([np.einsum("ij,ij->i", part, part) for part in parts]))
        lengths[lengths <= 1e-13 * lengths.max()] = 0.0
        return lengths

    def dot(self, y: Array) -> Array:
        """Return G y, for y of shape (variables,) or (variables, count)."""
        if self.factors is None:
            return self.head.dot(y)
        return np.concatenate([self.head.dot(y), self.factors[0].dot(self.factors[1].dot(y))])

    def take(self, rows: Array) -> Array:
        """Return the rows with these indices, shape (len(rows), variables)."""
        taken = self.head.take(rows, axis=0, mode="clip")
        if self.factors is not None:
            is_tail = rows >= len(self.head)
            left, right = self.factors
            taken[is_tail] = left[rows[is_tail] - len(self.head)].dot(right)
        return taken

    def times(self, matrix: Array) -> Rows:
        """Return G @ matrix: the same rows in other variables."""
        factors = self.factors and (self.factors[0], self.factors[1] @ matrix)
        return replace(self, head=self.head @ matrix, factors=factors)

    def without_first(self, count: int) -> Rows:
        """Return G without its first `count` columns."""
        factors = self.factors and (self.factors[0], self.factors[1][:, count:].copy())
        return replace(self, head=self.head[:, count:].copy(), factors=factors)

    def first_columns(self, count: int) -> Array:
        """Return the first `count` columns of G, shape (rows, count)."""
        return self.dot(np.eye(self.shape[1], count))

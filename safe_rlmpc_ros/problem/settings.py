"""The values of the sections `noise`, `mpc`, `learning` and `safety`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array


@dataclass(frozen=True, eq=False)
class Halfspaces:
    """The set {w : M w <= m}, with M of shape (facets, n)."""

    M: Array
    m: Array

    @classmethod
    def box(cls, lower: Array, upper: Array) -> Halfspaces:
        """Return {w : lower <= w <= upper}, upper facets first."""
        identity = np.eye(len(lower))
        return cls(np.vstack([identity, -identity]) + 0.0, np.concatenate([upper, -lower]) + 0.0)


@dataclass(frozen=True, eq=False)
class NoiseSettings:
    """The first noise set, and how far learning may shrink it."""

    first: Halfspaces
    margin: float
    min_samples: int
    floor: Halfspaces | None
    confidence: float


class OwnSettings(ABC):
    """The values of those keys under `mpc` that only one family reads."""

    @classmethod
    @abstractmethod
    def read(cls, section: Any) -> OwnSettings:
        """Return the values in the section `mpc`."""

    @property
    @abstractmethod
    def fingerprinted(self) -> Array:
        """The values that safety rests on, which are part of the fingerprint."""

    @abstractmethod
    def why_unsuited(self, problem: Any) -> str | None:
        """Return why the family cannot control the problem's plant, if it cannot."""


@dataclass(frozen=True, eq=False)
class MpcSettings:
    """The MPC's structure. `time_limit` is in seconds.

    Attributes:
        offset_free: Whether a steady load is estimated, and made up for in the aim.
    """

    kind: str
    horizon: int
    state_reference: Array | None
    solver: str
    max_iterations: int | None
    time_limit: float | None
    own: OwnSettings | None
    offset_free: bool = True


@dataclass(frozen=True)
class LearningSettings:
    """How parameters are improved. Every number is free of the plant's units."""

    method: str
    update: str
    batch: int
    rate: float
    progress: float
    exploration: float
    patience: int
    shrink: float
    refuse_worse: bool
    gain_margin: float
    bandwidth: float
    max_offset: float


@dataclass(frozen=True, eq=False)
class SafetySettings:
    """The section `safety`. The time-outs and `lateness` are in seconds.

    Attributes:
        idle_command: The file's fixed idle command, or else the input nearest to zero.
        jitter: How far a state may be from its sample time, as a share of that time.
        require_proof: Whether plans whose tube rests on a sampled margin are forbidden.
        filter: How a desired command is made safe. "nearest" takes the closest safe one, and
            "scale" only scales it down, which keeps its direction.
        idle_holds: Whether the idle command depends on the state. `holding.idle_input` gives it.
        is_idle_given: Whether the file chose the idle command.
    """

    state_timeout: float
    idle_command: Array
    jitter: float
    command_timeout: float
    desired_timeout: float
    lateness: float
    require_proof: bool = False
    filter: str = "nearest"
    scene_timeout: float | None = None
    idle_holds: bool = False
    is_idle_given: bool = True

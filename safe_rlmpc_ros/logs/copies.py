"""Logs that repeat others, whose evidence must count once."""

import hashlib
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.logs.recording import Recording, is_linked

# Fewer shared transitions than this may be chance, as when two logs start from rest.
FEWEST_SHARED = 10


def without_copies(recordings: Iterable[Recording]) -> list[Recording]:
    """Give each recording its digest, and drop the transitions that an earlier one has too."""
    earlier: list[tuple[Recording, Array]] = []
    for recording in recordings:
        recording = replace(recording, digest=_digest(recording))
        keys = _transition_keys(recording)
        for other, known in earlier:
            is_copy = other.digest == recording.digest
            shared = recording.follows & (is_copy or np.isin(keys, known))
            if shared.sum() >= (1 if is_copy else FEWEST_SHARED):
                what = "the same samples as" if is_copy else f"{shared.sum():,} transitions of"
                warning = f"{recording.source}: it has {what} {other.source}, which count once."
                warnings = (*recording.warnings, warning)
                keys = keys[is_linked(recording.follows & ~shared)]
                recording = replace(recording.without(shared), warnings=warnings)
        earlier.append((recording, keys[recording.follows]))
    return [recording for recording, _ in earlier]


def _digest(recording: Recording) -> str:
    """Name the samples, whatever their clock, and whatever their digits past the seventh."""
    numbers = np.hstack([recording.states, recording.actions]).astype(np.float32) + 0.0
    return hashlib.sha256(numbers.tobytes()).hexdigest()[:16]


def _transition_keys(recording: Recording) -> Array:
    """Return a number for each sample, from its time and the transition into it, shape (N,)."""
    before = np.roll(np.hstack([recording.states, recording.actions]), 1, axis=0)
    rows = np.column_stack([recording.times.round(6), recording.states, before]) + 0.0
    bits = np.ascontiguousarray(rows).view(np.uint64)
    factors = np.random.default_rng(0).integers(2**63, size=rows.shape[1], dtype=np.uint64) | 1
    return ((bits ^ (bits >> np.uint64(32))) * factors).sum(axis=1, dtype=np.uint64)

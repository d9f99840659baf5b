"""Logs that repeat others, whose evidence must count once."""

import hashlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.logs.recording import Recording, is_linked

# Fewer shared transitions than this may be chance, as when two logs start from rest.
FEWEST_SHARED = 10


def without_copies(recordings: Iterable[Recording]) -> list[Recording]:
    """Give each recording its digest, and drop the transitions that an earlier one has too."""
    named = [replace(recording, digest=_digest(recording)) for recording in recordings]
    all_keys = [_transition_keys(recording) for recording in named]
    values, counts = np.unique(np.concatenate(all_keys), return_counts=True)
    repeated = values[counts > 1]
    digests = Counter(recording.digest for recording in named)
    earlier: list[tuple[Recording, Array]] = []
    kept = []
    for recording, keys in zip(named, all_keys, strict=True):
        # Most logs share nothing, and a fleet has too many to compare in pairs.
        has_twin = digests[recording.digest] > 1
        if has_twin or np.isin(keys, repeated).sum() >= FEWEST_SHARED:
            for other, other_keys in earlier:
                recording, keys = _without_shared(recording, keys, other, other_keys)
            earlier.append((recording, keys[recording.follows]))
        kept.append(recording)
    return kept


def _without_shared(
    recording: Recording, keys: Array, other: Recording, other_keys: Array
) -> tuple[Recording, Array]:
    """Return a recording and its keys, without the transitions that `other` has too."""
    is_copy = other.digest == recording.digest
    shared = recording.follows & (is_copy or np.isin(keys, other_keys))
    if shared.sum() < (1 if is_copy else FEWEST_SHARED):
        return recording, keys
    what = "the same samples as" if is_copy else f"{shared.sum():,} transitions of"
    warning = f"{recording.source}: it has {what} {other.source}, which count once."
    trimmed = replace(recording.without(shared), warnings=(*recording.warnings, warning))
    return trimmed, keys[is_linked(recording.follows & ~shared)]


def _digest(recording: Recording) -> str:
    """Return a hash of the samples that ignores their times, and digits past the seventh."""
    # Adding zero turns -0 into 0, whose bits differ.
    numbers = np.hstack([recording.states, recording.actions]).astype(np.float32) + 0.0
    return hashlib.sha256(numbers.tobytes()).hexdigest()[:16]


def _transition_keys(recording: Recording) -> Array:
    """Return a 64-bit hash of each sample's time and of the transition into it, shape (N,)."""
    before = np.roll(np.hstack([recording.states, recording.actions]), 1, axis=0)
    rows = np.column_stack([recording.times.round(6), recording.states, before]) + 0.0
    bits = np.ascontiguousarray(rows).view(np.uint64)
    factors = np.random.default_rng(0).integers(2**63, size=rows.shape[1], dtype=np.uint64) | 1
    return ((bits ^ (bits >> np.uint64(32))) * factors).sum(axis=1, dtype=np.uint64)

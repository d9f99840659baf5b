"""Protocol messages as JSON. Decoding trusts nothing, and refuses another problem's messages."""

import json
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from safe_rlmpc_ros.arrays import Array, as_vector
from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.loop.protocol.messages import (
    DECISIONS,
    PURPOSES,
    RESTORES,
    Briefing,
    Orders,
    Proposal,
    Status,
    Target,
    Verdict,
)
from safe_rlmpc_ros.loop.protocol.snapshot import MAX_LENGTH, Snapshot
from safe_rlmpc_ros.loop.protocol.tick import LARGEST_STATE
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.tuning import Tuning, require_factors
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.evidence import Evidence
from safe_rlmpc_ros.sets.noise import noise_rules
from safe_rlmpc_ros.sets.record import evidence_from_dict, evidence_to_dict

FORMAT = 1
Encoded = TypeVar("Encoded", Status, Proposal, Verdict, Briefing)


def encode(message: Status | Proposal | Verdict | Briefing, problem: Problem) -> str:
    """Return one line of JSON. Floats survive exactly, so keys do too."""
    envelope = {"format": FORMAT, "fingerprint": problem.fingerprint, **_plain(message)}
    return json.dumps(envelope, default=_plain, separators=(",", ":"))


def decode(text: str, kind: type[Encoded], problem: Problem) -> Encoded:
    """Return the message of type `kind` that `encode` wrote.

    Raises:
        MessageError: If it is oversized or malformed, or comes from another problem.
    """
    name = kind.__name__.lower()
    limit = max_length(problem)
    if len(text) > limit:
        raise MessageError(f"a {name} of {len(text)} characters is over the limit of {limit}")
    try:
        content = json.loads(text)
        if content["format"] != FORMAT:
            raise ValueError(f"this release reads format {FORMAT}")
        if content["fingerprint"] != problem.fingerprint:
            raise ValueError(
                f"its sender loaded another model or other limits: its fingerprint is "
                f"{str(content['fingerprint'])[:12]}, and ours is {problem.fingerprint}"
            )
        message: Encoded = getattr(_Reader(problem), name)(content)
    except KeyError as error:
        raise MessageError(f"a {name} lacks {error}") from None
    except (TypeError, ValueError, RecursionError, OverflowError) as error:
        raise MessageError(f"a {name} was refused: {error}") from None
    return message


def max_length(problem: Problem) -> int:
    """Return a length in characters that no honest message of this problem comes near."""
    size = len(problem.system.scale)
    directions = noise_rules(problem).template.directions.size
    scene = MAX_LENGTH if problem.dimension else 0
    return 2**16 + scene + 100 * (4 * size**2 + 300 * size + 4 * directions)


def _plain(value: Any) -> Any:
    if isinstance(value, (np.ndarray, np.generic)):
        return value.tolist()
    if isinstance(value, (Parameters, Snapshot)):
        return value.as_dict()
    if isinstance(value, Evidence):
        return evidence_to_dict(value)
    fields = {name: getattr(value, name) for name in value.__dataclass_fields__}
    if isinstance(value, Status) and value.scene is None:
        del fields["scene"]
    if isinstance(value, Orders):
        fields |= {"target": value.target.state, "target_revision": value.target.revision}
        fields["target_is_stop"] = value.target.is_stop
        fields["errand"] = fields.pop("restore")  # its name in format 1
    return fields


class _Reader:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._parameters = family_of(problem).parameter_type.from_dict

    def status(self, content: Any) -> Status:
        briefing = self.briefing(content)
        scene = content.get("scene")
        return Status(
            session=read_whole(content["session"]),
            sequence=read_whole(content["sequence"]),
            time=float(_vector(content["time"], 1)[0]),
            version=read_whole(content["version"]),
            parameters=self._parameters(content["parameters"]),
            evidence=briefing.evidence,
            orders=briefing.orders,
            served=self._target(content.get("served")) or briefing.orders.target,
            scene=None if scene is None else Snapshot.from_dict(scene, self._problem.dimension),
        )

    def proposal(self, content: Any) -> Proposal:
        system = self._problem.system
        witness = content["witness"]
        td_error = content["td_error"]
        last_tick = content.get("last_tick")
        if not 0 <= content["alpha"] <= 1:
            raise ValueError("alpha is outside [0, 1]")
        if witness is not None:
            state, action = witness
            witness = (_vector(state, system.nx), _vector(action, system.nu))
        return Proposal(
            parameters=self._parameters(content["parameters"]),
            version=read_whole(content["version"]),
            parent=read_whole(content["parent"]),
            alpha=float(content["alpha"]),
            purpose=_one_of(content["purpose"], PURPOSES),
            revision=read_whole(content["revision"]),
            witness=witness,
            td_error=None if td_error is None else float(_vector(td_error, 1, 1e100)[0]),
            served=self._target(content.get("served")),
            last_tick=None if last_tick is None else read_whole(last_tick),
        )

    def verdict(self, content: Any) -> Verdict:
        decision = _one_of(content["decision"], DECISIONS)
        return Verdict(self.proposal(content["proposal"]), decision, str(content["cause"])[:1000])

    def briefing(self, content: Any) -> Briefing:
        orders = content["orders"]
        return Briefing(
            Orders(
                revision=read_whole(orders["revision"]),
                target=Target(
                    _vector(orders["target"], len(self._problem.states)),
                    read_whole(orders.get("target_revision", 0)),
                    orders.get("target_is_stop") is True,
                ),
                paused=bool(_one_of(orders["paused"], (False, True))),
                restore=_one_of(orders["errand"], (None, *RESTORES)),
                goal=None if orders["goal"] is None else self._parameters(orders["goal"]),
                overrules=self._target(orders.get("overrules")),
                proven=self._tuning(orders.get("proven")),
            ),
            evidence_from_dict(content["evidence"], noise_rules(self._problem).template),
        )

    def _target(self, content: Any) -> Target | None:
        return None if content is None else read_target(content, self._problem)

    def _tuning(self, content: Any) -> Tuning | None:
        if content is None:
            return None
        n = len(self._problem.states)
        m = len(self._problem.inputs)
        factors = _vector(content["weight_factors"], n + m)
        require_factors(factors)
        return Tuning(_vector(content["aim_offset"], n), factors)


def read_target(content: Any, problem: Problem) -> Target:
    """Return a target from its plain form, or raise what `decode` catches."""
    state = _vector(content["state"], len(problem.states))
    return Target(state, read_whole(content["revision"]), content.get("is_stop") is True)


def read_whole(value: Any) -> int:
    """Return a count, or raise `ValueError`."""
    if type(value) is not int or not 0 <= value < 2**52:
        raise ValueError(f"{str(value)[:20]} is not a whole number in range")
    return value


def _one_of(value: Any, options: Sequence[Any]) -> Any:
    if value not in options:
        raise ValueError(f"{str(value)[:20]} is not one of {options}")
    return value


def _vector(values: Any, size: int, largest: float = LARGEST_STATE) -> Array:
    vector = as_vector(values, size, "vector")
    if not np.abs(vector).max() <= largest:
        raise ValueError("a number is not finite")
    return vector

"""The registry of MPC families, by `mpc.kind`. The first is the default."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Kind:
    """What loading a problem must know of a family, which it does not import.

    Attributes:
        family: The subclass of `mpc.family.Family`, as `module:Class`.
        methods: The choices for `learning.method`, with the default first.
    """

    family: str
    methods: tuple[str, ...]


KINDS = {
    "tube": Kind(
        "safe_rlmpc_ros.mpc.tube.family:TubeFamily",
        ("q_learning", "policy_gradient", "policy_search", "none"),
    ),
    "projection": Kind(
        "safe_rlmpc_ros.mpc.projection.family:ProjectionFamily", ("policy_gradient", "none")
    ),
}

"""The registry of MPC families, by `mpc.kind`. The first that suits a model is its default."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Kind:
    """What loading a problem must know of a family, which it does not import.

    Attributes:
        family: The subclass of `mpc.family.Family`, as `module:Class`.
        methods: The choices for `learning.method`, with the default first.
        takes_equations: Whether it works on equations and on limits as expressions.
        takes_sensors: Whether it keeps the limits on a state that an observer estimates.
    """

    family: str
    methods: tuple[str, ...]
    takes_equations: bool = False
    takes_sensors: bool = False
    takes_true_cost: bool = False


KINDS = {
    "tube": Kind(
        "safe_rlmpc_ros.mpc.tube.family:TubeFamily",
        ("q_learning", "policy_gradient", "policy_search", "none"),
        takes_sensors=True,
        takes_true_cost=True,
    ),
    "projection": Kind(
        "safe_rlmpc_ros.mpc.projection.family:ProjectionFamily", ("policy_gradient", "none")
    ),
    "nonlinear": Kind(
        "safe_rlmpc_ros.mpc.nonlinear.family:NonlinearFamily",
        ("set_membership", "none"),
        takes_equations=True,
        takes_true_cost=True,
    ),
}

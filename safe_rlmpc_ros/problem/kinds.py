"""The registry of MPC families, by `mpc.kind`. The first that suits a problem is its default."""

from dataclasses import dataclass

# What a problem may use, and a family may or may not take.
EQUATIONS = "equations"
SENSORS = "sensors"
TRUE_COST = "true cost"
ROBOT = "robot"


@dataclass(frozen=True)
class Kind:
    """What loading a problem must know of a family, without the libraries that it needs.

    Attributes:
        family: The subclass of `mpc.family.Family`, as `module:Class`.
        sensed_family: The one in its place for a problem with `sensors` or `model.lag`, if any.
        methods: The choices for `learning.method`, with the default first.
        takes: What a problem for it may use.
        keys: The keys under `mpc` that it reads, and that not every family does.
        settings: The subclass of `OwnSettings` that reads them, as `module:Class`.
        horizon: The default for `mpc.horizon`, if it has one.
    """

    family: str
    methods: tuple[str, ...]
    takes: tuple[str, ...] = ()
    keys: tuple[str, ...] = ()
    settings: str | None = None
    horizon: int | None = None
    sensed_family: str | None = None


KINDS = {
    "tube": Kind(
        family="safe_rlmpc_ros.mpc.tube.family:TubeFamily",
        methods=("q_learning", "policy_gradient", "policy_search", "none"),
        takes=(SENSORS, TRUE_COST),
        keys=("state_reference",),
    ),
    "projection": Kind(
        family="safe_rlmpc_ros.mpc.projection.family:ProjectionFamily",
        methods=("policy_gradient", "none"),
        keys=("gain", "offset", "derating", "region"),
        settings="safe_rlmpc_ros.mpc.projection.settings:ProjectionSettings",
        horizon=1,
    ),
    "nonlinear": Kind(
        family="safe_rlmpc_ros.mpc.nonlinear.family:NonlinearFamily",
        methods=("set_membership", "none"),
        takes=(EQUATIONS, SENSORS, TRUE_COST),
        keys=("state_reference",),
        sensed_family="safe_rlmpc_ros.mpc.nonlinear.sensed.family:SensedFamily",
    ),
    "arm": Kind(
        family="safe_rlmpc_ros.mpc.arm.family:ArmFamily",
        methods=("set_membership", "none"),
        takes=(ROBOT, SENSORS),
        keys=("state_reference",),
    ),
}

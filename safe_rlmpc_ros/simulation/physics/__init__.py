"""How a simulated plant moves. Each kind of model has a `Physics`, and MuJoCo can replace it."""

from pkgutil import resolve_name

from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.simulation.physics.interface import Physics

# By the name of the model's class. Each is imported only when it is needed.
PHYSICS = {
    "LinearModel": "safe_rlmpc_ros.simulation.physics.linear:LinearPhysics",
    "EquationModel": "safe_rlmpc_ros.simulation.physics.equations:EquationPhysics",
    "RobotModel": "safe_rlmpc_ros.simulation.arm.physics:ArmPhysics",
}


def physics_type(problem: Problem) -> type[Physics]:
    """Return the physics that belongs to the problem's model."""
    try:
        return resolve_name(PHYSICS[type(problem.model).__name__])
    except ImportError as error:
        raise ProblemError(
            f"{problem.source}: its simulation needs a library that cannot be imported ({error}). "
            "For a robot, install safe_rlmpc_ros[arm]."
        ) from None


def new_physics(problem: Problem, seed: int) -> Physics:
    """Return the physics for one plant: MuJoCo if the problem asks for it, or else the model's."""
    if problem.simulation.mujoco is None:
        return physics_type(problem)(problem, seed)
    try:
        from safe_rlmpc_ros.simulation.physics.mujoco import MujocoPhysics
    except ImportError as error:
        raise ProblemError(
            f"{problem.source}: simulation.mujoco: MuJoCo cannot be imported ({error}). "
            "Install safe_rlmpc_ros[mujoco], or simulate the model itself with "
            "--set simulation.mujoco=null."
        ) from None
    return MujocoPhysics(problem, seed)

"""Where a restarted node finds the parameters that were last saved."""

from pathlib import Path

from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.storage import load_parameters, vetted_start
from safe_rlmpc_ros.problem.schema import Problem

CHECKPOINT = "parameters.json"


def load_checkpoint(problem: Problem, folder: Path | None) -> Parameters | None:
    """Return the vetted parameters in `folder`, or `None` if it has none.

    Raises:
        ParameterError: If they are unusable. To start afresh would overwrite them.
    """
    if folder is None or not (folder / CHECKPOINT).exists():
        return None
    try:
        parameters = load_parameters(folder / CHECKPOINT)
        vetted_start(problem, parameters)
    except ParameterError as error:
        raise ParameterError(
            f"{error}\nThis run cannot resume from it. Choose another output folder."
        ) from None
    return parameters

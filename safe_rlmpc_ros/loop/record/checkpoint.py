"""Where a restarted node finds the parameters that were last saved, and the operator's orders."""

import json
from pathlib import Path

from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.files import read_text, write_atomically
from safe_rlmpc_ros.loop.protocol import codec
from safe_rlmpc_ros.loop.protocol.messages import Orders, Target
from safe_rlmpc_ros.loop.record.folder import CHECKPOINT, ORDERS
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.storage import load_parameters, vetted_start
from safe_rlmpc_ros.problem.schema import Problem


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


def save_orders(problem: Problem, folder: Path, orders: Orders, is_simulated: bool) -> None:
    """Write the target and the pause."""
    content = {
        "paused": orders.paused,
        "revision": orders.revision,
        "target": vars(orders.target) | {"state": orders.target.state.tolist()},
        "state_target": problem.cost.state_target.tolist(),
        "simulated": is_simulated,
    }
    write_atomically(folder / ORDERS, json.dumps(content, indent=1) + "\n")


def load_orders(problem: Problem, folder: Path | None, is_simulated: bool) -> Orders:
    """Return the saved target and pause, or else those of a first start.

    A simulation's orders never move a robot. Nor does a target come back that was only a place of
    rest, or that is older than an edit of the problem's own.

    Raises:
        ParameterError: If the file is unusable. To ignore it would move the plant elsewhere.
    """
    first = Target(problem.cost.state_target)
    if folder is None or not (folder / ORDERS).exists():
        return Orders(0, first)
    try:
        content = json.loads(read_text(folder / ORDERS, 2**20, ParameterError))
        if content["simulated"] != is_simulated:
            return Orders(0, first)
        target = codec.read_target(content["target"], problem)
        if target.is_stop or content["state_target"] != first.state.tolist():
            target = first
        return Orders(codec.read_whole(content["revision"]), target, content["paused"] is True)
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        raise ParameterError(
            f"{folder / ORDERS}: the saved target and pause cannot be read ({error}). Delete the "
            "file to start from the problem's target."
        ) from None

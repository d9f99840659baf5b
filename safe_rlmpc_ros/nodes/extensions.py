"""The extensions of the controller node that a problem asks for."""

from safe_rlmpc_ros.nodes.control.extension import Extension, Host


def create_extensions(host: Host) -> list[Extension]:
    """Return them in the order in which they are to be called.

    Raises:
        SafeRlmpcError: If the problem asks for what cannot be had.
    """
    extensions: list[Extension] = []
    return extensions

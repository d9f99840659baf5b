"""The package's one exception tree, and how a process reports one."""

# The exit status of a command or a node that refused its input.
BAD_INPUT = 2
# And of a command that a Ctrl-C has ended.
INTERRUPTED = 130


class SafeRlmpcError(Exception):
    """Something that the user can put right. The message says what, where and what to try."""


class ProblemError(SafeRlmpcError, ValueError):
    """A problem file cannot be read, or describes no usable plant."""


class NotFiniteError(ProblemError):
    """A simulated plant has come to a state from which its equations lead nowhere."""


class ParameterError(SafeRlmpcError, ValueError):
    """MPC parameters are malformed, or would not keep the plant within its limits."""


class UnexplainedError(SafeRlmpcError):
    """A plant's data is proved to fit no model that its problem file allows."""


class SetError(SafeRlmpcError, ValueError):
    """A set is empty or unbounded, or its computation does not converge."""


class StateError(SafeRlmpcError, ValueError):
    """A state or an input has the wrong size, or is not finite."""


class MessageError(SafeRlmpcError, ValueError):
    """A message is malformed, or belongs to another problem."""


class LogError(SafeRlmpcError, ValueError):
    """A bag or a CSV log cannot be read, or holds nothing to learn from."""


def explain(error: Exception) -> str:
    """Return an error's message. One from the operating system gets its file's name first."""
    if isinstance(error, OSError):
        return f"{error.filename or 'error'}: {error.strerror or error}"
    return str(error)

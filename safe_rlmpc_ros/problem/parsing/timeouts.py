"""The time-outs of the `safety` section, which need no model."""

from safe_rlmpc_ros.problem.parsing.document import Document
from safe_rlmpc_ros.problem.parsing.outline import parse_outline, sections_of
from safe_rlmpc_ros.problem.parsing.section import Section


def parse_timeouts(section: Section, period: float) -> tuple[float, float, float]:
    """Return those of the state, the command and the desired command, in seconds."""
    state = section.number("state_timeout", max(3 * period, 0.1))
    # The default follows the state's, which is raised for a plant that waits for its commands.
    command = section.number("command_timeout", max(2 * state, 0.25))
    desired = section.number("desired_timeout", max(3 * period, 0.5))
    for key, timeout in (("state", state), ("command", command), ("desired", desired)):
        if timeout <= period:
            cause = f"{timeout:g} s must be longer than the sample_time of {period:g} s"
            raise section.error(f"{key}_timeout", cause)
    if command < 0.02:
        cause = f"{command:g} s is less than a watchdog can keep to. Give it 0.02 s or more."
        raise section.error("command_timeout", cause)
    return state, command, desired


def command_timeout(document: Document) -> float:
    """Return `safety.command_timeout`, or its default."""
    period = parse_outline(document).sample_time
    return parse_timeouts(sections_of(document)("safety", None), period)[1]

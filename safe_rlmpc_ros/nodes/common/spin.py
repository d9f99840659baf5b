"""What every node's process shares: start-up, signals, exit status and steady timers."""

import gc
import os
import signal
import sys
from collections.abc import Callable
from typing import Any

import rclpy
from rclpy.clock import Clock, ClockType
from rclpy.exceptions import ParameterException
from rclpy.executors import Executor, SingleThreadedExecutor
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions
from rclpy.timer import Timer
from rclpy.utilities import get_rmw_implementation_identifier

from safe_rlmpc_ros.errors import BAD_INPUT, SafeRlmpcError, explain
from safe_rlmpc_ros.nodes import GC_THRESHOLDS
from safe_rlmpc_ros.nodes.common.qos_events import WithoutQosEvents
from safe_rlmpc_ros.nodes.common.transport import loopback_only, udp_only
from safe_rlmpc_ros.nodes.processes import STOP_SIGNALS
from safe_rlmpc_ros.nodes.processes.isolation import is_isolated


class ServedNode(WithoutQosEvents):
    """A node that `serve` spins until a signal comes."""

    is_finished = False

    def close(self, executor: Executor) -> None:
        """Do the node's last work, while it can still publish."""


def steady_timer(node: Node, period: float, callback: Callable[[], None]) -> Timer:
    """Return a timer that keeps running when simulated time is paused or absent."""
    return node.create_timer(period, callback, clock=Clock(clock_type=ClockType.STEADY_TIME))


def serve(create: Callable[[], Any]) -> int:
    """Spin a node until a signal comes or it sets `is_finished`, and return the exit status.

    The node's `close` is then called with the executor, while it can still publish.
    """
    # Imported here, since a launch file may import a node in a Python that has only ROS.
    from threadpoolctl import threadpool_limits

    # No collection need walk the imported modules, now or at the exit.
    gc.freeze()
    gc.set_threshold(*GC_THRESHOLDS)
    signals: list[int] = []
    for number in STOP_SIGNALS:
        signal.signal(number, lambda received, _: signals.append(received))
    transport = loopback_only if is_isolated() else udp_only
    os.environ.update(transport(os.environ, get_rmw_implementation_identifier()))
    # rclpy's own handlers would end the context before the idle command could be sent.
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    try:
        node = create()
        executor = SingleThreadedExecutor()
        executor.add_node(node)
        try:
            with threadpool_limits(1):
                _spin(node, executor, signals)
        finally:
            node.close(executor)
            # Left to the garbage collector, its guard condition may be destroyed twice.
            executor.shutdown()
            node.destroy_node()
    except (SafeRlmpcError, ParameterException, OSError) as error:
        print(explain(error), file=sys.stderr)
        return BAD_INPUT
    finally:
        rclpy.try_shutdown()
        # Python restores the default handlers as it exits, and a second Ctrl-C would then kill it.
        for number in STOP_SIGNALS:
            signal.signal(number, signal.SIG_IGN)
    return 0


def _spin(node: Any, executor: Executor, signals: list[int]) -> None:
    # Every node has a steady timer, so the wait ends soon after a signal.
    while not (signals or node.is_finished):
        try:
            executor.spin_once()
        except RuntimeError as error:
            # Before Kilted, rclpy raises on a lifecycle request that the present state rules out.
            node.diagnostics.refuse("service", error)

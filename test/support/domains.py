"""ROS domains for the tests, so that no two that run at once on a machine hear each other."""

import itertools
import os
import socket
from contextlib import contextmanager

import pytest

# Simulations reserve theirs from 90 on.
DOMAINS = range(30, 69)
# Each test starts its search further on, away from what the last one may have left running.
_turns = itertools.count(os.getpid())


@contextmanager
def reserved_domain():
    """Yield a domain that no other test holds, whichever pytest run it belongs to."""
    with socket.socket(socket.AF_UNIX) as lock:
        for _ in DOMAINS:
            domain = DOMAINS[next(_turns) % len(DOMAINS)]
            try:
                lock.bind(f"\0safe_rlmpc_ros domain {domain}")
            except OSError:
                continue
            yield domain
            return
    pytest.fail(f"other tests hold all {len(DOMAINS)} ROS domains")

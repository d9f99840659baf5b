import gc
import os
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

# pytest 6, which Ubuntu 22.04 has, knows no `pythonpath` setting.
TESTS = Path(__file__).resolve().parent
SUPPORT = TESTS / "support"
sys.path[:0] = [str(path) for path in (TESTS.parent, TESTS, SUPPORT, SUPPORT / "ros")]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

DESIGN_CACHE = "SAFE_RLMPC_DESIGN_CACHE"


def pytest_configure(config):
    """Give the run an empty design cache, which its workers and their children inherit."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="safe-rlmpc-designs-")
        config.add_cleanup(folder.cleanup)
        os.environ[DESIGN_CACHE] = folder.name


@pytest.hookimpl(hookwrapper=True)
def pytest_collection():
    """Keep the garbage collector from walking the imported modules, now and in every test."""
    gc.disable()
    yield
    gc.freeze()
    gc.enable()


@pytest.fixture(autouse=True)
def no_patched_design_is_shared(request):
    """A test that patches anything neither stores a design for others nor skips its own search."""
    if "monkeypatch" in request.fixturenames:
        request.getfixturevalue("monkeypatch").setenv(DESIGN_CACHE, "off")


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture
def rig(tmp_path):
    """A ROS domain with a node of the test's own. Only tests that ask for it need ROS."""
    pytest.importorskip("rclpy", reason="needs ROS 2: install safe_rlmpc_ros[ros]")
    from domains import reserved_domain
    from ros_rig import Rig

    with reserved_domain() as domain:
        made = Rig(tmp_path, domain)
        yield made
        made.close()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    _mark_sweeps(items)
    _rerun_if_undiscovered(config, items)
    # Workers that begin with the long ROS tests end at about the same time.
    items.sort(key=lambda item: not _is_long_ros_test(item))


def _is_long_ros_test(item):
    marks = {mark.name for mark in item.iter_markers()}
    return "ros" in marks and bool(marks & {"slow", "sweep"})


def _mark_sweeps(items):
    """Mark each slow case but a test's first, which leaves it to `make test-slow`."""
    seen = set()
    for item in items:
        test = item.nodeid.partition("[")[0]
        if test in seen and item.get_closest_marker("slow"):
            item.add_marker("sweep")
        seen.add(test)


def _rerun_if_undiscovered(config, items):
    # Older releases, as Ubuntu has them, cannot be relied on to rerun only one kind of failure.
    has_plugin = config.pluginmanager.hasplugin("rerunfailures")
    if has_plugin and int(version("pytest-rerunfailures").split(".")[0]) >= 13:
        for item in items:
            if item.get_closest_marker("ros") or item.get_closest_marker("gazebo"):
                item.add_marker(pytest.mark.flaky(reruns=1, only_rerun="^DiscoveryError"))

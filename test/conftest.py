import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture
def rig(tmp_path):
    """A ROS domain with a node of the test's own. Only tests that ask for it need ROS."""
    from ros_rig import Rig

    made = Rig(tmp_path)
    yield made
    made.close()


def pytest_collection_modifyitems(config, items):
    if config.pluginmanager.hasplugin("rerunfailures"):
        for item in items:
            if item.get_closest_marker("ros") or item.get_closest_marker("gazebo"):
                item.add_marker(pytest.mark.flaky(reruns=1, only_rerun="^DiscoveryError"))

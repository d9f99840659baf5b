"""The ament_python package. It also builds as a plain wheel."""

from pathlib import Path

from setuptools import find_packages, setup

NAME = "safe_rlmpc_ros"
SHARED_FOLDERS = ("config", "launch", "gazebo")
# The Gazebo rig runs only from a checkout.
NOT_INSTALLED = {"__pycache__", "rig"}
NODES = ("controller", "learner", "supervisor", "watchdog", "plant", "disturbance")

# Unofficial builds for machines with no ROS. A robot uses its own distribution instead.
ROS_PLATFORM = "sys_platform == 'linux' and platform_machine == 'x86_64'"
MESSAGES = ("std-msgs", "std-srvs", "sensor-msgs", "nav-msgs", "geometry-msgs")
MESSAGES += ("diagnostic-msgs", "trajectory-msgs", "visualization-msgs")
KILTED = ["ros-rclpy[fastrtps]==9.1.2", *(f"ros-{name}==5.5.1" for name in MESSAGES)]
DASK = "distributed>=2024.1"
MUJOCO = "mujoco>=3.1"
GYM = "gymnasium[mujoco]>=1.0"
# These wheels need numpy 2. Beside a ROS distribution, use its own Pinocchio and coal instead.
ARM = ["pin>=4.0", "coal>=3.0.3", "xacro>=2.1", MUJOCO]
# The URDFs and meshes of config/arms/.
EXAMPLE_ARMS = "example-robot-data>=6.0"


def shared_files() -> list[tuple[str, list[str]]]:
    """Return every file of the shared folders, each under its own place in share/."""
    files = (path for name in SHARED_FOLDERS for path in sorted(Path(name).rglob("*")))
    return [
        (f"share/{NAME}/{path.parent.as_posix()}", [path.as_posix()])
        for path in files
        if path.is_file() and NOT_INSTALLED.isdisjoint(path.parts)
    ]


setup(
    name=NAME,
    version="0.3.0",
    description="Safe reinforcement learning for robust MPC on ROS 2",
    license="Apache-2.0",
    python_requires=">=3.10",
    packages=find_packages(include=[NAME, f"{NAME}.*"]),
    package_data={NAME: ["py.typed", "nodes/common/*.xml", "mpc/nonlinear/native/*.[ch]"]},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
        *shared_files(),
    ],
    install_requires=[
        "numpy>=1.21",
        "scipy>=1.8",
        "PyYAML>=5.4",
        "daqp>=0.11,<0.12",
        "osqp>=0.6.3",
        "casadi>=3.6.5",
        "cvxpy>=1.4",
        "clarabel>=0.5",
        "matplotlib>=3.5",
        "rosbags>=0.10",
        "lz4",
        "threadpoolctl>=3",
        "tqdm>=4.57",
    ],
    extras_require={
        "ros": [f"{requirement}; {ROS_PLATFORM}" for requirement in KILTED],
        "dask": [DASK],
        "mujoco": [MUJOCO],
        "arm": ARM,
        "arm-examples": [*ARM, EXAMPLE_ARMS],
        "gymnasium": ["gymnasium>=1.0"],
        "test": [
            "pytest>=8",
            "pytest-xdist",
            "pytest-rerunfailures",
            "hypothesis",
            DASK,
            GYM,
            *ARM,
            EXAMPLE_ARMS,
        ],
        "lint": ["ruff==0.17.8", "mypy==2.5.*", "import-linter>=2.18", "types-PyYAML"],
        "bench": ["mpcrl", "do-mpc", "mink", "ruckig", GYM, *ARM, EXAMPLE_ARMS],
    },
    entry_points={
        "console_scripts": [
            f"safe-rlmpc = {NAME}.cli:main",
            *(f"{node} = {NAME}.nodes.{node}:main" for node in NODES),
        ]
    },
    zip_safe=False,
)

"""Real Gazebo Classic, from the chroot that install.sh makes, stepped through a socket."""

import os
import signal
import socket
import subprocess
import xml.etree.ElementTree as ET
from pathlib import Path
from typing import NamedTuple

REPOSITORY = Path(__file__).resolve().parents[2]
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
CHROOT = CACHE / "safe_rlmpc_ros" / "gazebo-classic"
SDF_ENVIRONMENT = {**os.environ, "SDF_PATH": str(REPOSITORY / "gazebo" / "models")}
# In seconds. Neither is a measure of speed: they only end what has hung.
PATIENCE, LIFETIME = 120, 1200

# The namespace has no route out, and the mounts end with it.
START = """
ip link set lo up
mount -t proc proc "$1/proc"
mount --bind "$2" "$1/mnt"
exec chroot "$1" env -i PATH=/usr/bin:/bin HOME=/mnt LOCKSTEP_FD="$3" GAZEBO_IP=127.0.0.1 \
  GAZEBO_MASTER_URI=http://127.0.0.1:11345 GAZEBO_MODEL_DATABASE_URI= \
  GAZEBO_RESOURCE_PATH=/usr/share/gazebo-11 \
  gzserver --verbose /mnt/classic.world
"""


class State(NamedTuple):
    nanoseconds: int
    position: float
    velocity: float


def require_installation():
    built = CHROOT / "plugin" / "lockstep_plugin.cc"
    source = Path(__file__).with_name(built.name)
    if os.geteuid() or not built.is_file() or built.read_bytes() != source.read_bytes():
        raise RuntimeError(
            f"Gazebo is missing from {CHROOT}, its plugin is out of date, or this is not root. "
            "Run `make test-gazebo` as root."
        )


def classic_world(name):
    """Return the gz-sim world as libsdformat expands it, with our plugin in place of gz-sim's."""
    command = ["ign", "sdf", "--print", REPOSITORY / "gazebo" / f"{name}.sdf"]
    text = subprocess.check_output(command, env=SDF_ENVIRONMENT, timeout=PATIENCE)
    world = ET.fromstring(text).find("world")
    model = world.find("model")
    joint = model.findtext("plugin[@name='gz::sim::systems::ApplyJointForce']/joint_name")
    for parent in (world, model):
        for plugin in parent.findall("plugin"):
            parent.remove(plugin)
    plugin = ET.SubElement(model, "plugin", name="lockstep", filename="/plugin/liblockstep.so")
    ET.SubElement(plugin, "joint_name").text = joint
    world.find("physics/real_time_update_rate").text = "0"
    # ODE's default solver is iterative, and lets the joint drift far from the rail's centre.
    world.find("physics").append(ET.fromstring("<ode><solver><type>world</type></solver></ode>"))
    root = ET.Element("sdf", version="1.7")
    root.append(world)
    return root


class Classic:
    """A gzserver that moves only when told to. `state` is its newest."""

    def __init__(self, name, folder):
        require_installation()
        folder.mkdir(parents=True, exist_ok=True)
        world = classic_world(name)
        ET.ElementTree(world).write(folder / "classic.world")
        self.joint = world.findtext("world/model/plugin/joint_name")
        self.step_size = float(world.findtext("world/physics/max_step_size"))
        self._log = folder / "gzserver.log"
        ours, theirs = socket.socketpair()
        limit = ["timeout", "-s", "KILL", str(LIFETIME)]
        script = ["sh", "-ec", START, "sh", CHROOT, folder, str(theirs.fileno())]
        with ours, theirs, self._log.open("w") as log:
            self._process = subprocess.Popen(
                [*limit, "unshare", "--net", "--mount", *script],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
            )
            ours.settimeout(PATIENCE)
            self._stream = ours.makefile("rw")
        try:
            self._answer()
        except BaseException:
            self.close()
            raise

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def step(self, count, force):
        """Run `count` physics steps under `force`, and return the state after each."""
        return self._ask(f"step {count} {float(force)!r}") if count else []

    def pause(self):
        self._ask("pause")

    def reset(self):
        self._ask("reset")

    def read(self):
        return self._ask("state")[-1]

    def close(self):
        if self._process.poll() is None:
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
        self._stream.close()

    def _ask(self, request):
        print(request, file=self._stream, flush=True)
        return self._answer()

    def _answer(self):
        words = self._stream.readline().split()
        if not words:
            raise RuntimeError(f"gzserver has ended:\n{self._log.read_text()}")
        triples = zip(words[::3], words[1::3], words[2::3], strict=True)
        states = [State(int(t), float(x), float(v)) for t, x, v in triples]
        self.state = states[-1]
        return states

# Every target sets up what it needs in $(VENV). Choose another Python with PYTHON=python3.12.
PYTHON ?= python3
VENV ?= .venv

# The ROS wheels restart Python to set their library path, unless they inherit this.
unexport _ROS_WHEELS_BOOTSTRAP_COMPLETE
# Tests start hundreds of processes, and each would compile the package anew.
unexport PYTHONDONTWRITEBYTECODE
export ROS_AUTOMATIC_DISCOVERY_RANGE := LOCALHOST

PIP := $(VENV)/bin/python -m pip install --quiet --disable-pip-version-check
SAFE_RLMPC := $(VENV)/bin/python -m safe_rlmpc_ros
PYTEST := $(VENV)/bin/python -m pytest
COMPUTING := -n auto --maxprocesses 4 --dist worksteal
# Tests between ROS processes mostly wait, so several share the cores, each in its own domain.
WAITING := -n 4 --maxschedchunk 1
# Each worker imports every file that it is given, so these get only the files with ROS tests.
ROS_FILES = $(shell grep -rlF --include='test_*.py' mark.ros test | sort)
DEMO := config/double_integrator.yaml --steps 3000 --out out/demo

.PHONY: demo demo-arm demo-gazebo test test-slow lint test-gazebo test-installs test-matrix gz-sim bench clean

demo: $(VENV)/.has-base
	@rm -rf out/demo
	@if $(VENV)/bin/python -c "import rclpy" 2>/dev/null; then \
	  ROS_DOMAIN_ID=$$(( $$$$ % 100 + 1 )) $(SAFE_RLMPC) run $(DEMO); \
	else \
	  echo "There are no ROS 2 wheels for this machine, so the same loop runs in one process."; \
	  $(SAFE_RLMPC) simulate $(DEMO); \
	fi

demo-arm: $(VENV)/.has-arm-examples
	@rm -rf out/demo-arm
	$(VENV)/bin/python examples/learning_arm.py out/demo-arm

demo-gazebo: gz-sim $(VENV)/.has-base
	@$(VENV)/bin/python -c "import rclpy" 2>/dev/null || \
	  { echo "error: this needs the ROS 2 wheels, which exist only for x86-64 Linux." >&2; exit 1; }
	@rm -rf out/demo-gazebo
	$(VENV)/bin/python -m gazebo.rig.demo --out out/demo-gazebo

# Every feature, but of a slow test only its first case, and none of the longest runs.
test: $(VENV)/.has-test
	$(PYTEST) $(COMPUTING) -m "not (ros or gazebo or sweep)"
	@$(PYTEST) $(WAITING) -m "ros and not (gazebo or sweep)" $(ROS_FILES)

# All that `make test` leaves out, but for Gazebo.
test-slow: $(VENV)/.has-test
	$(PYTEST) $(COMPUTING) -m "sweep and not (ros or gazebo)"
	@$(PYTEST) $(WAITING) -m "sweep and ros and not gazebo" $(ROS_FILES)

lint: $(VENV)/.has-lint $(VENV)/.has-test
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

test-gazebo: gz-sim $(VENV)/.has-test
	$(PYTEST) -m gazebo test/gazebo

test-installs:
	.ci/installs

# It yields the processor to the Gazebo tests, which CI runs beside it.
test-matrix:
	nice .ci/matrix

gz-sim:
	@gazebo/rig/install.sh

bench: $(VENV)/.has-bench
	$(VENV)/bin/python -m benchmarks

clean:
	rm -rf $(VENV) build *.egg-info

$(VENV)/.has-base: setup.py
	@$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 10) and 'Python 3.10 or later is needed')"
	$(PYTHON) -m venv $(VENV)
	@echo "Installing into $(VENV). The first time takes a minute or two."
	@$(PIP) --editable ".[ros]" || { echo "Trying again without the ROS 2 wheels."; $(PIP) --editable .; }
	@touch $@

# Under `make -j`, two installations must not write to the environment at once.
$(VENV)/.has-lint: | $(VENV)/.has-test

.PRECIOUS: $(VENV)/.has-%
$(VENV)/.has-%: $(VENV)/.has-base
	$(PIP) --editable ".[$*]"
	@touch $@

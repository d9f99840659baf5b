"""`python -m safe_rlmpc_ros`."""

import sys

from safe_rlmpc_ros.cli import main

if __name__ == "__main__":
    sys.exit(main())

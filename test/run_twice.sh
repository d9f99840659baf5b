#!/bin/sh
# Runs a pytest command, and gives its failures one more try: DDS discovery is not deterministic.
"$@"
status=$?
case $status in
  1)
    echo "WARNING: running the tests that failed once more. A second failure counts."
    exec "$@" --last-failed
    ;;
  # With no ROS, there is no such test to run.
  5) exit 0 ;;
  *) exit $status ;;
esac

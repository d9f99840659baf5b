"""Runs gz-sim and the nodes from a checkout, with no ROS installation, for the tests and the demo.

It is not installed with the package: `gazebo.launch.py` uses the user's Gazebo and ros_gz_bridge.
"""

"""Safe reinforcement learning for robust MPC on ROS 2."""

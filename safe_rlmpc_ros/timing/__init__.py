"""When messages make a sample, and samples a transition. Nothing here needs ROS."""

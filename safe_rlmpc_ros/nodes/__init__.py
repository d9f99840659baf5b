"""The ROS 2 nodes, and what starts them. Importing this package does not import ROS."""

"""ROS 1 and ROS 2 bags: storage files to records, and their topics to numbers."""

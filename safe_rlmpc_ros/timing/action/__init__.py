"""The logic of the action FollowJointTrajectory, with no ROS. Messages are duck-typed."""

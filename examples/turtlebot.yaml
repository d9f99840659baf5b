# An outline for `identify`: the TurtleBot 3 of walking_bag, in
# github.com/patrikpordi/ros2-turtlebot. See docs/results.md.
version: 1
name: turtlebot
sample_time: 0.1
states: [speed]
inputs: [request]
signals:
  state: {topic: odom, type: nav_msgs/msg/Odometry, fields: [twist.twist.linear.x]}
  command: {topic: cmd_vel, type: geometry_msgs/msg/Twist, fields: [linear.x]}
constraints: {state_min: [-0.5], state_max: [0.5], input_min: [-1], input_max: [1]}
cost: {state_weight: [1], input_weight: [0.1], state_target: [0.6]}
mpc: {horizon: 20}

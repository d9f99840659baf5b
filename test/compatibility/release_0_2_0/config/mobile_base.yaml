# A base that takes velocity commands and drives along the x axis of its odometry frame, as in
# docking. Its speed follows the command with a lag of 0.25 s. Replace the numbers with your own:
# see docs/robot.md. For a diff_drive_controller, start from mobile_base_ros2_control.yaml.
version: 1
name: mobile base
sample_time: 0.1
states: [distance, speed]
inputs: [commanded_speed]

model:
  continuous: true
  A: [[0.0, 1.0], [0.0, -4.0]]
  B: [[0.0], [4.0]]

constraints:
  state_min: [-0.5, -0.4]
  state_max: [2.0, 0.4]
  input_min: [-0.5]
  input_max: [0.5]

cost:
  state_weight: [1.0, 0.1]
  input_weight: [1.0]
  state_target: [0.0, 0.0]

noise:
  min: [-0.003, -0.02]
  max: [0.003, 0.02]
  floor: {min: [-0.001, -0.005], max: [0.001, 0.005]}  # room for a load that appears at rest

mpc:
  horizon: 40

signals:
  state:
    topic: odom
    type: nav_msgs/msg/Odometry
    fields: [pose.pose.position.x, twist.twist.linear.x]
  # For a base that takes a plain Twist: type: geometry_msgs/msg/Twist, fields: [linear.x]
  command: {topic: cmd_vel, type: geometry_msgs/msg/TwistStamped, fields: [twist.linear.x]}

simulation:
  initial_state: [0.5, 0.0]
  noise: {min: [-0.001, -0.01], max: [0.001, 0.01]}

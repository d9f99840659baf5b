# mobile_base.yaml, for a stock diff_drive_controller. Set its velocity_rolling_window_size to 1:
# by default its speed is the mean of ten updates, which lags the model. See docs/robot.md.
version: 1
name: mobile base on ros2_control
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
    topic: diff_drive_controller/odom
    type: nav_msgs/msg/Odometry
    fields: [pose.pose.position.x, twist.twist.linear.x]
  # A plain Twist works only on Humble, on cmd_vel_unstamped with use_stamped_vel: false.
  command:
    topic: diff_drive_controller/cmd_vel
    type: geometry_msgs/msg/TwistStamped
    fields: [twist.linear.x]

simulation:
  initial_state: [0.5, 0.0]
  noise: {min: [-0.001, -0.01], max: [0.001, 0.01]}

# A wheeled base whose own controllers take a while to reach the speed and the turn rate that they
# are given. Its odometry reports both, so they are states.
version: 1
name: lagging base
sample_time: 0.1
states: [x, y, heading, speed, turn]
inputs: [speed_command, turn_command]
angles: [heading]

model:
  continuous: true
  unknowns:
    speed_lag: {min: 0.25, max: 0.4}  # in seconds
    turn_lag: {min: 0.15, max: 0.25}
  disturbances: {slip: 0.03, skid: 0.05, veer: 0.03}
  equations:
    x: (1 + slip) * speed * cos(heading)
    y: (1 + slip) * speed * sin(heading)
    heading: (1 + skid) * turn + veer * speed
    speed: (speed_command - speed) / speed_lag
    turn: (turn_command - turn) / turn_lag

constraints:  # in the odometry frame, for the base's centre
  state_min: [-1.0, -1.2, null, -0.4, -1.5]
  state_max: [9.0, 1.2, null, 1.3, 1.5]
  input_min: [-0.5, -2.0]
  input_max: [1.5, 2.0]
  expressions: ["(x - 4)^2 + (y - 0.15)^2 >= 0.5^2"]  # a pillar, with the base's own radius

cost:
  state_weight: [1.0, 1.0, 0.02, 0.0, 0.0]
  input_weight: [0.02, 0.02]
  state_target: [8.0, 0.0, 0.0, 0.0, 0.0]

noise:  # while it moves
  min: [-0.0002, -0.0002, -0.0005, -0.001, -0.002]
  max: [0.0002, 0.0002, 0.0005, 0.001, 0.002]

mpc:
  horizon: 30

signals:
  state:
    topic: odom
    type: nav_msgs/msg/Odometry
    fields:
      - pose.pose.position.x
      - pose.pose.position.y
      - pose.pose.orientation.yaw
      - twist.twist.linear.x
      - twist.twist.angular.z
  command:
    topic: cmd_vel
    type: geometry_msgs/msg/TwistStamped
    fields: [twist.linear.x, twist.angular.z]
  trajectory: {topic: plan, type: nav_msgs/msg/Path, speed: 1.0}

simulation:
  initial_state: [0.0, 0.0, 0.0, 0.0, 0.0]
  unknowns: {speed_lag: 0.37, turn_lag: 0.17}

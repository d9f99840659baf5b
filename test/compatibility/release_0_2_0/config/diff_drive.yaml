# A wheeled base that takes a speed and a turn rate, with wheels of uncertain size, slip, and a
# pillar to keep clear of. Every error is proportional to the motion, so a base that stands still
# stays where it is. See docs/robot.md.
version: 1
name: differential drive
sample_time: 0.1
states: [x, y, heading]
inputs: [speed, turn]
angles: [heading]

model:
  continuous: true
  unknowns:
    speed_gain: {min: 0.9, max: 1.1}
    turn_gain: {min: 0.8, max: 1.2}
  disturbances: {slip: 0.03, skid: 0.05, veer: 0.05}
  equations:
    x: (speed_gain + slip) * speed * cos(heading)
    y: (speed_gain + slip) * speed * sin(heading)
    heading: (turn_gain + skid) * turn + veer * speed

constraints:  # in the odometry frame, for the base's centre
  state_min: [-0.5, -1.0, null]
  state_max: [4.0, 1.0, null]
  input_min: [-0.2, -1.5]
  input_max: [0.5, 1.5]
  expressions: ["(x - 1.5)^2 + (y - 0.1)^2 >= 0.4^2"]  # the pillar, with the base's own radius

cost:
  state_weight: [1.0, 1.0, 0.01]
  input_weight: [0.1, 0.02]
  state_target: [3.0, 0.0, 0.0]

noise:
  min: [0.0, 0.0, 0.0]
  max: [0.0, 0.0, 0.0]

mpc:
  horizon: 30

signals:
  state:
    topic: odom
    type: nav_msgs/msg/Odometry
    fields: [pose.pose.position.x, pose.pose.position.y, pose.pose.orientation.yaw]
  command:
    topic: cmd_vel
    type: geometry_msgs/msg/TwistStamped
    fields: [twist.linear.x, twist.angular.z]
  trajectory: {topic: plan, type: nav_msgs/msg/Path}
  # As a safety filter, which starts at rest and passes on a joystick's or Nav2's commands:
  # desired: {topic: cmd_vel_desired}

simulation:
  initial_state: [0.0, 0.0, 0.0]
  unknowns: {speed_gain: 1.06, turn_gain: 0.87}

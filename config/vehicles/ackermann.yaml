# A 1:10 car whose driver takes a speed and a steering angle. A speed of zero stops it whatever the
# steering angle is. The rates are those that its motor and its servo can follow, so each command
# is taken to act at once. If they fall behind, add safety.lateness or model.lag.
version: 1
name: ackermann
sample_time: 0.1
states: [x, y, heading]
inputs: [speed, steering_angle]
angles: [heading]

model:
  continuous: true
  unknowns:
    wheelbase: {min: 0.3, max: 0.38}
    speed_gain: {min: 0.9, max: 1.1}
  disturbances: {slip: 0.02, veer: 0.03}
  equations:
    x: (speed_gain + slip) * speed * cos(heading)
    y: (speed_gain + slip) * speed * sin(heading)
    heading: speed_gain * speed * (tan(steering_angle) / wheelbase + veer)

constraints:  # in the odometry frame, for the middle of the rear axle
  state_min: [-1.0, -1.2, null]
  state_max: [9.0, 1.2, null]
  input_min: [-0.5, -0.4]
  input_max: [1.5, 0.4]
  input_rate: [3.0, 2.0]
  expressions: ["(x - 4)^2 + (y - 0.15)^2 >= 0.5^2"]  # an obstacle, with the car's own size

cost:
  state_weight: [1.0, 1.0, 0.05]
  input_weight: [0.02, 0.01]
  state_target: [8.0, 0.0, 0.0]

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
    topic: drive
    type: ackermann_msgs/msg/AckermannDriveStamped
    fields: [drive.speed, drive.steering_angle]
  trajectory: {topic: plan, type: nav_msgs/msg/Path, speed: 1.0}

simulation:
  initial_state: [0.0, 0.0, 0.0]
  unknowns: {wheelbase: 0.33, speed_gain: 1.06}

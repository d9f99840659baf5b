# A quadrotor with its attitude as a quaternion, in wind, commanded by thrust and body rates as
# flight controllers take them. Its mass is not known. The rate loop is taken to act at once.
version: 1
name: quadrotor
sample_time: 0.02
states: [x, y, z, vx, vy, vz, qw, qx, qy, qz]
inputs: [thrust, roll_rate, pitch_rate, yaw_rate]
quaternions: [[qw, qx, qy, qz]]

model:
  continuous: true
  constants: {g: 9.81}
  unknowns: {mass: {min: 0.9, max: 1.2}}
  disturbances: {wind_x: 0.2, wind_y: 0.2, wind_z: 0.2}
  equations:
    x: vx
    y: vy
    z: vz
    vx: 2 * (qx * qz + qw * qy) * thrust / mass + wind_x
    vy: 2 * (qy * qz - qw * qx) * thrust / mass + wind_y
    vz: (1 - 2 * qx^2 - 2 * qy^2) * thrust / mass - g + wind_z
    qw: -(qx * roll_rate + qy * pitch_rate + qz * yaw_rate) / 2
    qx: (qw * roll_rate + qy * yaw_rate - qz * pitch_rate) / 2
    qy: (qw * pitch_rate + qz * roll_rate - qx * yaw_rate) / 2
    qz: (qw * yaw_rate + qx * pitch_rate - qy * roll_rate) / 2

constraints:
  # qx² + qy² is the square of the sine of half the tilt, at any yaw.
  state_min: [-2, -2, 0.2, -2, -2, -2, null, -0.3, -0.3, null]
  state_max: [2, 2, 2.5, 2, 2, 2, null, 0.3, 0.3, null]
  input_min: [2, -4, -4, -2]
  input_max: [22, 4, 4, 2]

cost:
  state_weight: [10, 10, 10, 0.5, 0.5, 0.5, 2, 0.5, 0.5, 2]
  input_weight: [0.01, 0.05, 0.05, 0.05]
  state_target: [1, 1, 1.5, 0, 0, 0, 1, 0, 0, 0]
  input_target: [10.3, 0, 0, 0]

noise:  # what the equations leave out, such as the error of their integration
  min: [-1.0e-5, -1.0e-5, -1.0e-5, -1.0e-4, -1.0e-4, -1.0e-4, -1.0e-5, -1.0e-5, -1.0e-5, -1.0e-5]
  max: [1.0e-5, 1.0e-5, 1.0e-5, 1.0e-4, 1.0e-4, 1.0e-4, 1.0e-5, 1.0e-5, 1.0e-5, 1.0e-5]

mpc:
  horizon: 50

safety:
  idle_command: hold  # the thrust that hovers

signals:
  state:
    topic: odom
    type: nav_msgs/msg/Odometry
    fields:
      - pose.pose.position.x
      - pose.pose.position.y
      - pose.pose.position.z
      # An Odometry's twist is in the body's frame, and the model's velocities are in the world's.
      - twist.twist.linear.world_x
      - twist.twist.linear.world_y
      - twist.twist.linear.world_z
      - pose.pose.orientation.w
      - pose.pose.orientation.x
      - pose.pose.orientation.y
      - pose.pose.orientation.z
  command:
    - {topic: thrust, type: std_msgs/msg/Float64}  # in newtons
    - topic: body_rates
      type: geometry_msgs/msg/Vector3Stamped
      fields: [vector.x, vector.y, vector.z]
  trajectory: {topic: path, orientation: poses}

simulation:
  initial_state: [0, 0, 1, 0, 0, 0, 1, 0, 0, 0]
  unknowns: {mass: 1.12}

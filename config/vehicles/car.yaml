# A 1:10 car as a kinematic bicycle, whose speed and steering angle are states. Every error is
# proportional to the motion, so a car that stands stays where it is. Each plan brakes almost to
# rest, and the rolling resistance takes what is left.
version: 1
name: car
sample_time: 0.05
states: [x, y, heading, speed, steering]
inputs: [acceleration, steering_rate]
angles: [heading]

model:
  continuous: true
  unknowns:
    wheelbase: {min: 0.3, max: 0.38}
    motor: {min: 0.8, max: 1.2}
  disturbances: {slip: 0.02, veer: 0.03, rolling: 0.1}
  equations:
    x: (1 + slip) * speed * cos(heading)
    y: (1 + slip) * speed * sin(heading)
    heading: speed * (tan(steering) / wheelbase + veer)
    speed: motor * acceleration - (0.3 + rolling) * speed
    steering: steering_rate

constraints:  # for the middle of the rear axle
  state_min: [-1.0, -1.2, null, -0.5, -0.4]
  state_max: [9.0, 1.2, null, 1.5, 0.4]
  input_min: [-3.0, -2.0]
  input_max: [2.0, 2.0]
  expressions: ["(x - 4)^2 + (y - 0.15)^2 >= 0.5^2"]  # an obstacle, with the car's own size

cost:
  state_weight: [1.0, 1.0, 0.05, 0.01, 0.0]
  input_weight: [0.01, 0.01]
  state_target: [8.0, 0.0, 0.0, 0.0, 0.0]

noise:
  min: [0.0, 0.0, 0.0, 0.0, 0.0]
  max: [0.0, 0.0, 0.0, 0.0, 0.0]

mpc:
  horizon: 50

signals:
  trajectory:
    topic: plan
    type: nav_msgs/msg/Path
    fields: [pose.position.x, pose.position.y, pose.orientation.yaw, null, null]
    speed: 1.0

simulation:
  initial_state: [0.0, 0.0, 0.0, 0.0, 0.0]
  unknowns: {wheelbase: 0.33, motor: 0.9}

# A small boat with a thrust and a turning moment, and nothing that pushes it sideways. Its drag is
# linear and quadratic. The water is still: no boat of this kind can rest in a current.
version: 1
name: boat
sample_time: 0.1
states: [x, y, heading, surge, sway, yaw_rate]
inputs: [thrust, moment]  # in N and N m
angles: [heading]

model:
  continuous: true
  unknowns:
    mass: {min: 22.0, max: 28.0}  # in surge, with the water that moves along
    inertia: {min: 2.5, max: 3.2}
  disturbances: {surge_drag: 1.0, sway_drag: 3.0, yaw_drag: 0.3}
  equations:
    x: surge * cos(heading) - sway * sin(heading)
    y: surge * sin(heading) + sway * cos(heading)
    heading: yaw_rate
    surge: (thrust + 34 * sway * yaw_rate - (10 + surge_drag + 6 * abs(surge)) * surge) / mass
    sway: (-mass * surge * yaw_rate - (40 + sway_drag + 30 * abs(sway)) * sway) / 34
    yaw_rate: (moment - (34 - mass) * surge * sway - (4 + yaw_drag + abs(yaw_rate)) * yaw_rate) / inertia

constraints:
  state_min: [-1.0, -2.0, null, -0.5, -0.6, -1.2]
  state_max: [9.0, 2.0, null, 1.5, 0.6, 1.2]
  input_min: [-30.0, -8.0]
  input_max: [40.0, 8.0]
  expressions: ["(x - 4)^2 + (y - 0.15)^2 >= 0.5^2"]  # a buoy, with the boat's own size

cost:
  state_weight: [1.0, 1.0, 0.05, 0.01, 0.0, 0.01]
  input_weight: [0.00005, 0.001]
  state_target: [8.0, 0.0, 0.0, 0.0, 0.0, 0.0]

noise:  # while it moves
  min: [-0.0002, -0.0002, -0.0002, -0.0005, -0.0005, -0.0005]
  max: [0.0002, 0.0002, 0.0002, 0.0005, 0.0005, 0.0005]

mpc:
  horizon: 35

signals:
  state:
    topic: odom
    type: nav_msgs/msg/Odometry
    fields:
      - pose.pose.position.x
      - pose.pose.position.y
      - pose.pose.orientation.yaw
      - twist.twist.linear.x
      - twist.twist.linear.y
      - twist.twist.angular.z
  command:
    topic: wrench
    type: geometry_msgs/msg/WrenchStamped
    fields: [wrench.force.x, wrench.torque.z]
  trajectory: {topic: plan, type: nav_msgs/msg/Path, speed: 1.0}

simulation:
  initial_state: [0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
  unknowns: {mass: 26.5, inertia: 2.7}

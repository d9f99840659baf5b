# A wheeled base below Nav2 or a joystick. It passes their commands on while that is safe, and
# knows the room only through its lidar. See docs/scene.md.
version: 1
name: base with a lidar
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

body: {position: [x, y], radius: 0.2}

constraints:  # the base stops within a sample; if yours cannot, add input_rate
  input_min: [-0.2, -1.5]
  input_max: [0.5, 1.5]

cost:
  state_weight: [1.0, 1.0, 0.01]
  input_weight: [0.1, 0.02]

noise:
  min: [0.0, 0.0, 0.0]
  max: [0.0, 0.0, 0.0]

mpc:
  horizon: 20

signals:
  state:
    topic: odom
    type: nav_msgs/msg/Odometry
    fields: [pose.pose.position.x, pose.pose.position.y, pose.pose.orientation.yaw]
  command:
    topic: cmd_vel
    type: geometry_msgs/msg/TwistStamped
    fields: [twist.linear.x, twist.angular.z]
  desired: {topic: cmd_vel_desired}
  scan: {topic: scan}
  obstacles: {topic: obstacles, speed: 0.7}  # people, from a tracker; leave it out if you have none

simulation:
  initial_state: [0.0, 0.0, 0.0]
  unknowns: {speed_gain: 1.06, turn_gain: 0.87}
  lidar:
    rays: 720
    range: 8.0
    noise: 0.01
    obstacles:
      west: {plane: {point: [-1.0, 0], normal: [1, 0]}}
      east: {plane: {point: [4.0, 0], normal: [-1, 0]}}
      south: {plane: {point: [0, -1.5], normal: [0, 1]}}
      north: {plane: {point: [0, 1.5], normal: [0, -1]}}
      pillar: {sphere: {center: [1.6, 0.75], radius: 0.2}}
      crate: {box: {center: [2.4, -0.9], size: [0.6, 0.4], yaw: 0.4}}
  schedule:  # a careless driver
    - duration: 10
      desired: [0.5, 0.0]
      obstacles:  # somebody crosses the room, from outside it, so as never to appear too close
        person: {sphere: {center: [3.1, 2.2], radius: 0.25}, waypoints: [[3.1, -2.2]], speed: 0.7}
    - {duration: 2, desired: [0.0, 1.5]}
    - {duration: 5, desired: [0.5, 0.1], limits: {speed: [-0.1, 0.15]}}  # a slow zone
    - {duration: 8, desired: [0.5, 0.0]}
    - {duration: 2, desired: [-0.2, -1.0]}
    - {duration: 3, desired: [0.5, -0.6]}

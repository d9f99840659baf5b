# The cart of gazebo/gazebo_cart_mismatched.sdf, whose mass of 1.25 kg this model leaves to be
# learned. See docs/gazebo.md.
version: 1
name: gazebo cart of unknown mass
sample_time: 0.1
states: [position, velocity]
inputs: [force]

model:
  continuous: true
  unknowns:
    mass: {min: 0.7, max: 2.5}
  disturbances: {push: 0.5}  # from the disturbance node
  let:
    friction: 0.1 * velocity + 0.1 * sign(velocity)
  equations:
    position: velocity
    velocity: (force + push - friction) / mass

constraints:  # the hard stops are at 1.05
  state_min: [-1.0, -1.0]
  state_max: [1.0, 1.0]
  input_min: [-5.0]
  input_max: [5.0]

cost:
  state_weight: [1.0, 0.01]
  input_weight: [0.01]
  state_target: [-3.0, 0.0]  # beyond the end stop, so the best policy rides close to the limit
  discount: 0.9

noise:  # a command that changes by 5 N, and is 5 ms late
  min: [-0.003, -0.025]
  max: [0.003, 0.025]

mpc:
  horizon: 20

signals:
  state:
    topic: joint_states
    type: sensor_msgs/msg/JointState
    fields: ["position[slider]", "velocity[slider]"]
  command: {topic: force, type: std_msgs/msg/Float64, fields: [data]}

simulation:
  initial_state: [0.0, 0.0]
  unknowns: {mass: 1.25}

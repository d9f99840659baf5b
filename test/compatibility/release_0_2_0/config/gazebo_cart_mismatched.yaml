# The cart of gazebo/gazebo_cart_mismatched.sdf: 1.25 kg, with friction. This model says 1 kg, which
# is 20% too little, and no friction. See docs/gazebo.md.
version: 1
name: mismatched gazebo cart
sample_time: 0.1
states: [position, velocity]
inputs: [force]

model:
  continuous: true
  A: [[0.0, 1.0], [0.0, 0.0]]
  B: [[0.0], [1.0]]  # one over the supposed mass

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

noise:
  min: [-0.02, -0.2]
  max: [0.02, 0.2]
  # The floor is the worst case within the limits. In m/s a sample: 0.1 from the wrong mass, 0.04
  # from the disturbance, 0.016 from friction, and 0.04 from a command that is 5 ms late.
  floor: {min: [-0.012, -0.2], max: [0.012, 0.2]}

mpc:
  horizon: 50
  state_reference: [0.0, 0.0]

signals:
  state:
    topic: joint_states
    type: sensor_msgs/msg/JointState
    fields: ["position[slider]", "velocity[slider]"]
  command: {topic: force, type: std_msgs/msg/Float64, fields: [data]}

simulation:  # the disturbance alone, for `safe-rlmpc simulate`
  initial_state: [0.0, 0.0]
  noise:
    vertices: [[-0.0025, -0.05], [0.0025, 0.05]]

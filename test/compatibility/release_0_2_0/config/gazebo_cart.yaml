# The cart of gazebo/gazebo_cart.sdf: 1 kg on a rail, pushed by a force. See docs/gazebo.md.
version: 1
name: gazebo cart
sample_time: 0.1
states: [position, velocity]
inputs: [force]

model:
  continuous: true
  A: [[0.0, 1.0], [0.0, 0.0]]
  B: [[0.0], [1.0]]  # one over the mass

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
  # In one sample the disturbance of 0.5 N adds up to 0.0025 m and 0.05 m/s. A command that is
  # 10 ms late after a swing of 10 N adds 0.01 m and 0.1 m/s.
  min: [-0.03, -0.16]
  max: [0.03, 0.16]
  # The floor and the wide margin keep the cart a few centimetres from its limit, for the rare
  # command that a busy machine holds up.
  floor: {min: [-0.02, -0.05], max: [0.02, 0.05]}
  margin: 0.5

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

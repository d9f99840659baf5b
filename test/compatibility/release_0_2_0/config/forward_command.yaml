# One joint behind ros2_control: joint_state_broadcaster gives the state, and a
# forward_command_controller on the effort interface takes the command. The numbers describe a
# 2 kg slider with viscous friction. Replace them with your own: see docs/robot.md.
version: 1
name: forward command slider
sample_time: 0.02  # a whole multiple of the controller manager's period
states: [position, velocity]
inputs: [effort]

model:
  continuous: true
  A: [[0.0, 1.0], [0.0, -0.5]]  # friction over mass
  B: [[0.0], [0.5]]             # one over the mass

constraints:  # inside the hard stops
  state_min: [-0.4, -0.8]
  state_max: [0.4, 0.8]
  input_min: [-20.0]
  input_max: [20.0]

cost:
  state_weight: [1.0, 0.01]
  input_weight: [1.0e-4]
  state_target: [0.0, 0.0]

noise:
  min: [-0.0005, -0.02]
  max: [0.0005, 0.02]
  floor: {min: [-0.0001, -0.005], max: [0.0001, 0.005]}  # room for a load that appears at rest

mpc:
  horizon: 30

safety:
  state_timeout: 0.1
  idle_command: [0.0]  # a joint that carries a weight needs more than zero

signals:
  state:
    topic: joint_states
    type: sensor_msgs/msg/JointState
    fields: ["position[slider]", "velocity[slider]"]
  command: {topic: forward_command_controller/commands, type: std_msgs/msg/Float64MultiArray}

simulation:
  initial_state: [0.2, 0.0]
  noise: {min: [-0.0002, -0.008], max: [0.0002, 0.008]}

# The arm of turret.urdf, on the topics that gazebo/rig/urdf.py gives it.
version: 1
name: turret
sample_time: 0.05
states: [angle, height, turn_rate, lift_rate]
inputs: [torque, force]

model:
  continuous: true
  equations:
    angle: turn_rate
    height: lift_rate
    turn_rate: torque / 0.5
    lift_rate: force / 2 - 9.8

constraints:
  state_min: [-1.0, -0.5, -1.0, -1.0]
  state_max: [1.0, 0.5, 1.0, 1.0]
  input_min: [-5.0, 0.0]
  input_max: [5.0, 40.0]

cost:
  state_weight: [10.0, 10.0, 0.1, 0.1]
  input_weight: [0.01, 0.001]
  state_target: [0.5, 0.3, 0.0, 0.0]

noise:  # Gazebo's positions lead by half a physics step
  min: [-0.002, -0.002, -0.002, -0.002]
  max: [0.002, 0.002, 0.002, 0.002]

mpc: {horizon: 15}
learning: {method: none}

signals:
  state:
    topic: joint_states
    type: sensor_msgs/msg/JointState
    fields: ["position[turn]", "position[lift]", "velocity[turn]", "velocity[lift]"]
  command:
    - {topic: turn/effort, type: std_msgs/msg/Float64, fields: [data]}
    - {topic: lift/effort, type: std_msgs/msg/Float64, fields: [data]}

# A Kinova Jaco 2 that takes velocity commands. Three of its joints turn without end.
# The URDF is example-robot-data's. The servos' figures are made up.
version: 1
sample_time: 0.01
robot:
  urdf: package://example-robot-data/robots/kinova_description/robots/kinova.urdf
  tool: j2s6s200_end_effector
  command: velocity
  max_acceleration: 3
  servo: {lag: {min: 0.01, max: 0.12}, error: 0.003}
  encoder: {position: 1.0e-4}
obstacles:
  table: {plane: {point: [0, 0, -0.01], normal: [0, 0, 1]}}
  shelf: {box: {center: [0, 0.6, 0.3], size: [0.5, 0.2, 0.6]}}
simulation:
  initial_state: [0, 2.9, 1.3, -2.07, 1.4, 0]
  schedule:
    - {duration: 4, target: [-0.8, 3.2, 1.6, -1.5, 1.8, 0.8]}
    - {duration: 4, target: [-0.8, 4.3, 1.2, -2.07, 3, 0]}  # inside the table
    - {duration: 4, target: [0, 2.9, 1.3, -2.07, 1.4, 0]}

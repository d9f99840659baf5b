# The sliding torso and the arm of a parked TIAGo, under position commands.
# The URDF is example-robot-data's. The servos' figures are made up.
version: 1
sample_time: 0.01
robot:
  urdf: package://example-robot-data/robots/tiago_description/robots/tiago_no_hand.urdf
  tool: wrist_ft_tool_link
  command: position
  max_acceleration: [0.5, 6, 6, 6, 6, 6, 6, 6]
  servo: {lag: {min: 0.02, max: 0.12}, error: [0.0005, 0.003, 0.003, 0.003, 0.003, 0.003, 0.003, 0.003]}
  encoder: {position: 1.0e-4}
obstacles:
  table: {box: {center: [0.8, 0, 0.3], size: [0.8, 1.6, 0.6]}}
simulation:
  initial_state: [0.2, 0.8, 0.3, -1.5, 1.0, 0, 0, 0]
  schedule:
    - {duration: 3, target: [0.25, 1.4, 0.6, -1.0, 1.3, 0.5, 0.3, 0.5]}
    - {duration: 3, target: [0.15, 1.4, -0.9, -1.5, 0.3, 0, 0, 0]}  # inside the table
    - {duration: 3, target: [0.2, 0.8, 0.3, -1.5, 1.0, 0, 0, 0]}

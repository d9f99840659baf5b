version: 1
sample_time: 0.02
robot:
  urdf: crane.urdf
  tool: hook
  command: position
  servo: {lag: {min: 0.02, max: 0.1}, error: 0.002}
  encoder: {position: 1.0e-4}
obstacles:
  table: {plane: {point: [0, 0, 0.15], normal: [0, 0, 1]}}
simulation:
  initial_state: [0.3, 0.1, -0.2]

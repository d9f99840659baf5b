# A gantry with a keep-out zone that was drawn across the whole of its table.
version: 1
sample_time: 0.1
states: [x, y]
inputs: [speed_x, speed_y]
model:
  continuous: true
  equations: {x: speed_x, y: speed_y}
constraints:
  x: [-0.5, 4]
  y: [-0.6, 0.6]
  speed_x: [-0.5, 0.5]
  speed_y: [-0.5, 0.5]
  expressions: ["(x - 2)^2 + y^2 >= 0.7^2", "x + y <= 4.4"]
cost: {state_weight: [1, 1], input_weight: [0.1, 0.1], state_target: [3.5, 0]}
noise: {min: [-1.0e-3, -1.0e-3], max: [1.0e-3, 1.0e-3]}
mpc: {horizon: 15}
simulation: {initial_state: [0, 0.1]}

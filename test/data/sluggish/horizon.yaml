# A trolley with air drag. It needs 1 s to stop from its top speed, and looks 0.2 s ahead.
version: 1
sample_time: 0.05
states: [position, speed]
inputs: [force]
model:
  continuous: true
  equations: {position: speed, speed: force - 0.05 * speed^3}
constraints: {position: [-1, 7], speed: [-1, 1], force: [-1, 1]}
cost: {state_weight: [10, 0.1], input_weight: [0.1], state_target: [6, 0]}
noise: {min: [-1.0e-4, -5.0e-4], max: [1.0e-4, 5.0e-4]}
mpc: {horizon: 4}
simulation: {initial_state: [0, 0]}

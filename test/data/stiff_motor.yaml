version: 1
sample_time: 0.001
states: [angle, speed, current]
inputs: [volts]
model: {continuous: true, A: [[0, 1, 0], [0, -0.5, 5], [0, -50, -500]], B: [[0], [0], [500]]}
constraints: {state_min: [-1, -3, -4], state_max: [1, 3, 4], input_min: [-6], input_max: [6]}
cost: {state_weight: [1, 0.01, 0.001], input_weight: [0.1], state_target: [1.5, 0, 0], discount: 0.999}
noise: {min: [-1e-5, -1e-4, -1e-2], max: [1e-5, 1e-4, 1e-2]}
mpc: {horizon: 30, state_reference: [0, 0, 0]}
simulation: {initial_state: [0.2, 0, 0]}

# A lift whose speed limit was typed a tenth of what was meant.
version: 1
sample_time: 0.1
states: [height, speed]
inputs: [force]
model: {continuous: true, A: [[0, 1], [0, -0.2]], B: [[0], [0.5]]}
constraints: {height: [0, 3], speed: [-0.1, 0.1], force: [-4, 4]}
cost: {state_weight: [10, 0.1], input_weight: [0.1], state_target: [2.5, 0]}
noise: {min: [-1.0e-4, -1.0e-3], max: [1.0e-4, 1.0e-3]}
mpc: {horizon: 20}
simulation: {initial_state: [0.5, 0]}

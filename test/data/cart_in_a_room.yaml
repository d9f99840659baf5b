# A disc that is commanded by its velocity, with no noise, so that its motion is known exactly.
version: 1
sample_time: 0.1
states: [x, y]
inputs: [vx, vy]
model: {continuous: true, A: [[0, 0], [0, 0]], B: [[1, 0], [0, 1]]}
body: {position: [x, y], radius: 0.1}
constraints: {state_min: [-9, -9], state_max: [9, 9], input_min: [-10, -10], input_max: [10, 10]}
cost: {state_weight: [1, 1], input_weight: [1, 1]}
noise: {min: [-1.0e-6, -1.0e-6], max: [1.0e-6, 1.0e-6]}
mpc: {horizon: 5}
learning: {method: none}
simulation: {initial_state: [0, 0], noise: {min: [0, 0], max: [0, 0]}}

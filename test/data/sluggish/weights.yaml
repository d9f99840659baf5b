# A slide whose cost makes force dear.
version: 1
sample_time: 0.1
states: [position, speed]
inputs: [force]
model: {continuous: true, A: [[0, 1], [0, -2]], B: [[0], [2]]}
constraints: {position: [-1, 1], speed: [-1, 1], force: [-2, 2]}
cost: {state_weight: [1, 0.01], input_weight: [100], state_target: [0.5, 0]}
noise: {min: [-1.0e-4, -5.0e-4], max: [1.0e-4, 5.0e-4]}
mpc: {horizon: 20}
simulation: {initial_state: [-0.5, 0]}

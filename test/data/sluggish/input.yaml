# A turntable whose motor takes long to speed it up, and as long to stop it.
version: 1
sample_time: 0.2
states: [angle, rate]
inputs: [torque]
model: {continuous: true, A: [[0, 1], [0, -0.05]], B: [[0], [0.2]]}
constraints: {angle: [-3, 3], rate: [-2, 2], torque: [-0.25, 0.25]}
cost: {state_weight: [10, 1], input_weight: [0.1], state_target: [2, 0]}
noise: {min: [-1.0e-5, -1.0e-4], max: [1.0e-5, 1.0e-4]}
mpc: {horizon: 60}
simulation: {initial_state: [-2, 0]}

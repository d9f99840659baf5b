# An oven whose firm feedback spends nearly all of the heater's range on the noise.
version: 1
sample_time: 1
states: [temperature]
inputs: [power]
model: {A: [[0.98]], B: [[0.004]], offset: [0.4]}
constraints: {temperature: [0, 250], power: [0, 1000]}
cost: {state_weight: [1], input_weight: [1.0e-6], state_target: [170], input_target: [750]}
noise: {min: [-1.8], max: [1.8]}
mpc: {horizon: 30}
simulation: {initial_state: [120], noise: {min: [-0.1], max: [0.1]}}

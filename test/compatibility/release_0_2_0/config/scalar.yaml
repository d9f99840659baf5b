# The scalar example of Gros and Zanon, "Learning for MPC with Stability & Safety Guarantees",
# section 7.1. Its printed results need a tenth of its printed noise: see docs/theory.md.
version: 1
name: scalar example
sample_time: 0.1
states: [s]
inputs: [a]

model:
  A: [[1.1]]
  B: [[0.1]]

constraints:
  state_max: [0.1]
  input_min: [-10.0]
  input_max: [10.0]

cost:
  state_weight: [1.0]
  input_weight: [1.0e-4]
  state_target: [40.0]
  discount: 0.9

noise:
  min: [-0.01]
  max: [0.01]

mpc:
  kind: projection
  gain: 2.0           # the first K
  offset: 0.0         # the first a_s
  derating: 0.5       # the input's maximum is 10 - 0.5 K
  region: [0.0, 0.1]  # states in which a_s - K s must be safe without projection

learning:
  method: policy_gradient
  batch: 1
  rate: 1.0
  patience: 1
  shrink: 0.9

simulation:
  initial_state: [-8.0]
  noise:
    min: [-0.01]
    max: [0.01]

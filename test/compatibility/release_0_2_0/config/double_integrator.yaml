# The tube MPC example of Gros and Zanon, "Learning for MPC with Stability & Safety Guarantees",
# section 7.2. The paper gives no noise sizes, discount or first reference: see docs/theory.md.
version: 1
name: double integrator
sample_time: 0.1
states: [position, velocity]
inputs: [force]

model:
  A: [[1.0, 0.1], [0.0, 1.0]]
  B: [[0.05], [0.1]]

constraints:
  state_min: [-1.0, -1.0]
  state_max: [1.0, 1.0]
  input_min: [-10.0]
  input_max: [10.0]

cost:
  state_weight: [1.0, 0.01]
  input_weight: [0.01]
  state_target: [-3.0, 0.0]  # beyond the limit, so the best policy rides close to it
  discount: 0.9

noise:  # a cautious first guess, about twice the true noise
  min: [-0.04, -0.04]
  max: [0.04, 0.04]

mpc:
  horizon: 50
  state_reference: [0.0, 0.0]

simulation:
  initial_state: [0.8, 0.0]
  noise:  # a regular octagon of circumradius 0.02
    vertices:
      - [0.018478, 0.007654]
      - [0.007654, 0.018478]
      - [-0.007654, 0.018478]
      - [-0.018478, 0.007654]
      - [-0.018478, -0.007654]
      - [-0.007654, -0.018478]
      - [0.007654, -0.018478]
      - [0.018478, -0.007654]

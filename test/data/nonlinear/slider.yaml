# A carriage on a rail, with an unknown mass and a load that pulls it back.
version: 1
sample_time: 0.05
states: [position, velocity]
inputs: [force]
model:
  continuous: true
  constants: {friction: 1.0}
  unknowns:
    mass: {min: 1.5, max: 3.0}
    load: {min: 0.0, max: 5.0}
  disturbances: {push: 0.4}
  equations:
    position: velocity
    velocity: (force + push - load - friction * velocity) / mass
constraints:
  state_min: [-1.0, -1.5]
  state_max: [1.0, 1.5]
  input_min: [-20.0]
  input_max: [20.0]
cost:
  state_weight: [10.0, 0.1]
  input_weight: [0.001]
  state_target: [0.5, 0.0]
noise:
  min: [-1.0e-5, -1.0e-4]
  max: [1.0e-5, 1.0e-4]
mpc:
  horizon: 15
simulation:
  initial_state: [0.0, 0.0]
  unknowns: {mass: 2.4, load: 2.0}

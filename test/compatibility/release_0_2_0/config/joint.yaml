# A geared joint that lifts a load against gravity, with dry friction and a limit on its power.
version: 1
sample_time: 0.02
states: [angle, rate]
inputs: [torque]
model:
  continuous: true
  constants: {g: 9.81, length: 0.4}
  unknowns:
    load: {min: 0.5, max: 2.0}
    friction: {min: 0.05, max: 0.3}
  disturbances: {ripple: 0.05}
  equations:
    angle: rate
    rate: (torque + ripple - friction * tanh(rate / 0.02) - load * g * length * sin(angle)) / (0.3 + load * length^2)
constraints:
  state_min: [-2.0, -3.0]
  state_max: [2.0, 3.0]
  input_min: [-15.0]
  input_max: [15.0]
  expressions: [-12 <= torque * rate <= 12]
cost:
  state_weight: [100.0, 1.0]
  input_weight: [0.01]
  state_target: [1.0, 0.0]
noise:
  min: [-1.0e-5, -3.0e-4]
  max: [1.0e-5, 3.0e-4]
mpc:
  horizon: 25
simulation:
  initial_state: [0.0, 0.0]
  unknowns: {load: 0.8, friction: 0.2}

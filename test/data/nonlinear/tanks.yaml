# Two water tanks in series, which settle in some ten minutes. The pump's line is one sample long.
version: 1
sample_time: 2.0
states: [upper, lower]
inputs: [pump]
model:
  continuous: true
  delay: 1
  constants: {g: 9.81, area: 0.05}
  unknowns:
    pump_gain: {min: 1.6e-4, max: 2.4e-4}
    outlet: {min: 3.5e-5, max: 5.5e-5}
  disturbances: {leak: 1.0e-6}
  let:
    between: 5.0e-5 * sqrt(2 * g * upper)
  equations:
    upper: (pump_gain * pump - between) / area
    lower: (between - outlet * sqrt(2 * g * lower) + leak) / area
constraints:
  state_min: [0.02, 0.02]
  state_max: [0.5, 0.4]
  input_min: [0.0]
  input_max: [1.0]
cost:
  state_weight: [0.0, 100.0]
  input_weight: [0.01]
  state_target: [0.2, 0.25]
noise:
  min: [-1.0e-5, -1.0e-5]
  max: [1.0e-5, 1.0e-5]
mpc:
  horizon: 30
simulation:
  initial_state: [0.1, 0.1]
  unknowns: {pump_gain: 2.2e-4, outlet: 4.0e-5}

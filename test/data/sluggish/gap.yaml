# A wheeled base, 0.94 m wide and with noise of 5 mm a sample, before two pillars that are 1 m apart.
version: 1
sample_time: 0.1
states: [x, y, heading]
inputs: [speed, turn]
angles: [heading]
model:
  continuous: true
  unknowns:
    speed_gain: {min: 0.9, max: 1.1}
    turn_gain: {min: 0.8, max: 1.2}
  disturbances: {slip: 0.03, skid: 0.05, veer: 0.05}
  equations:
    x: (speed_gain + slip) * speed * cos(heading)
    y: (speed_gain + slip) * speed * sin(heading)
    heading: (turn_gain + skid) * turn + veer * speed
constraints:
  state_min: [-0.5, -1.0, null]
  state_max: [4.0, 1.0, null]
  input_min: [-0.2, -1.5]
  input_max: [0.5, 1.5]
  expressions: ["(x - 1.5)^2 + (y - 1)^2 >= 0.97^2", "(x - 1.5)^2 + (y + 1)^2 >= 0.97^2"]
cost: {state_weight: [1, 1, 0.01], input_weight: [0.1, 0.02], state_target: [3, 0, 0]}
noise: {min: [-0.005, -0.005, -0.005], max: [0.005, 0.005, 0.005]}
mpc: {horizon: 30}
simulation: {initial_state: [0, 0, 0]}

# A quadrotor of a Crazyflie's size in a vertical plane, in gusts. Its mass and its inertia are not
# known. See docs/nonlinear.md.
version: 1
name: planar quadrotor
sample_time: 0.02
states: [x, z, pitch, vx, vz, rate]
inputs: [left, right]

model:
  continuous: true
  constants: {g: 9.81, lever: 0.02807}
  unknowns:
    mass: {min: 0.025, max: 0.035}
    inertia: {min: 1.2e-5, max: 1.8e-5}
  disturbances: {gust_x: 0.1, gust_z: 0.1}
  equations:
    x: vx
    z: vz
    pitch: rate
    vx: (left + right) / mass * sin(pitch) + gust_x
    vz: (left + right) / mass * cos(pitch) - g + gust_z
    rate: (right - left) * lever / inertia

constraints:
  state_min: [-1.0, 0.1, -0.6, -2.0, -2.0, -8.0]
  state_max: [1.0, 2.0, 0.6, 2.0, 2.0, 8.0]
  input_min: [0.0, 0.0]
  input_max: [0.3, 0.3]

cost:
  state_weight: [10.0, 10.0, 0.1, 0.1, 0.1, 0.01]
  input_weight: [10.0, 10.0]
  state_target: [1.3, 1.5, 0.0, 0.0, 0.0, 0.0]  # beyond a limit
  input_target: [0.15, 0.15]

noise:  # what the equations leave out, such as the error of their integration
  min: [-1.0e-5, -1.0e-5, -1.0e-5, -1.0e-4, -1.0e-4, -1.0e-4]
  max: [1.0e-5, 1.0e-5, 1.0e-5, 1.0e-4, 1.0e-4, 1.0e-4]

mpc:
  horizon: 40

simulation:
  initial_state: [0.0, 1.0, 0.0, 0.0, 0.0, 0.0]
  unknowns: {mass: 0.032, inertia: 1.6e-5}

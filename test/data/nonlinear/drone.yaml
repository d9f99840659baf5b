# A drone that takes velocities, and follows them with a lag of uncertain length, in gusts.
version: 1
name: drone
sample_time: 0.1
states: [x, y, z, vx, vy, vz]
inputs: [ux, uy, uz]

model:
  continuous: true
  unknowns:
    lag: {min: 0.2, max: 0.3}
  disturbances: {gust_x: 0.05, gust_y: 0.05, gust_z: 0.05}
  equations:
    x: vx
    y: vy
    z: vz
    vx: (ux - vx) / lag + gust_x
    vy: (uy - vy) / lag + gust_y
    vz: (uz - vz) / lag + gust_z

body: {position: [x, y, z], radius: 0.15}

constraints:
  state_min: [-1, -1.5, 0, -1, -1, -1]
  state_max: [4, 1.5, 2.5, 1, 1, 1]
  input_min: [-1.5, -1.5, -1.5]
  input_max: [1.5, 1.5, 1.5]

cost:
  state_weight: [1, 1, 1, 0.05, 0.05, 0.05]
  input_weight: [0.02, 0.02, 0.02]
  state_target: [0, 0, 1, 0, 0, 0]

noise:
  min: [-1.0e-4, -1.0e-4, -1.0e-4, -1.0e-3, -1.0e-3, -1.0e-3]
  max: [1.0e-4, 1.0e-4, 1.0e-4, 1.0e-3, 1.0e-3, 1.0e-3]

mpc:
  horizon: 15

simulation:
  initial_state: [0, 0, 1, 0, 0, 0]
  unknowns: {lag: 0.28}

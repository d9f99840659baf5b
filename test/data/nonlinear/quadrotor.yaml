# A quadrotor in space, driven by thrust and three torques, with unknown mass and inertia.
version: 1
sample_time: 0.04
states: [x, y, z, roll, pitch, yaw, vx, vy, vz, p, q, r]
inputs: [thrust, roll_torque, pitch_torque, yaw_torque]
model:
  continuous: true
  constants: {g: 9.81, yaw_inertia: 0.02, drag: 0.1}
  unknowns:
    mass: {min: 0.9, max: 1.3}
    inertia: {min: 0.009, max: 0.013}
  disturbances: {gust_x: 0.1, gust_y: 0.1, gust_z: 0.1}
  let:
    lift: thrust / mass
    turning: q * sin(roll) + r * cos(roll)
  equations:
    x: vx
    y: vy
    z: vz
    roll: p + turning * tan(pitch)
    pitch: q * cos(roll) - r * sin(roll)
    yaw: turning / cos(pitch)
    vx: lift * (cos(roll) * sin(pitch) * cos(yaw) + sin(roll) * sin(yaw)) - drag * vx + gust_x
    vy: lift * (cos(roll) * sin(pitch) * sin(yaw) - sin(roll) * cos(yaw)) - drag * vy + gust_y
    vz: lift * cos(roll) * cos(pitch) - g - drag * vz + gust_z
    p: (roll_torque + (inertia - yaw_inertia) * q * r) / inertia
    q: (pitch_torque + (yaw_inertia - inertia) * p * r) / inertia
    r: yaw_torque / yaw_inertia
constraints:
  state_min: [-2, -2, 0.2, -0.5, -0.5, -1, -2, -2, -2, -3, -3, -3]
  state_max: [2, 2, 3, 0.5, 0.5, 1, 2, 2, 2, 3, 3, 3]
  input_min: [0, -0.4, -0.4, -0.1]
  input_max: [22, 0.4, 0.4, 0.1]
cost:
  state_weight: [10, 10, 10, 0.1, 0.1, 1, 0.5, 0.5, 0.5, 0.05, 0.05, 0.05]
  input_weight: [0.01, 1, 1, 1]
  state_target: [1, 1, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0]
  input_target: [10.8, 0, 0, 0]
noise:
  min: [-1.0e-4, -1.0e-4, -1.0e-4, -1.0e-4, -1.0e-4, -1.0e-4, -3.0e-4, -3.0e-4, -3.0e-4, -3.0e-4, -3.0e-4, -3.0e-4]
  max: [1.0e-4, 1.0e-4, 1.0e-4, 1.0e-4, 1.0e-4, 1.0e-4, 3.0e-4, 3.0e-4, 3.0e-4, 3.0e-4, 3.0e-4, 3.0e-4]
mpc:
  horizon: 25
simulation:
  initial_state: [0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0]
  unknowns: {mass: 1.2, inertia: 0.01}

# Two links in a vertical plane, 0.4 m and 0.3 m long, with an unknown load at the tip. Zero is
# horizontal. mujoco/two_link_arm.xml is the same arm for MuJoCo. See docs/nonlinear.md.
version: 1
name: two-link arm
sample_time: 0.02
states: [shoulder, elbow, shoulder_rate, elbow_rate]
inputs: [shoulder_torque, elbow_torque]

model:
  continuous: true
  constants: {g: 9.81, damping: 0.2, rotor: 0.05}
  unknowns:
    load: {min: 0.0, max: 1.0}
  disturbances: {ripple1: 0.05, ripple2: 0.05}
  let:
    moment: 0.15 + 0.3 * load
    outer: 0.0325 + 0.09 * load
    m11: 0.11 + 0.16 * (1 + load) + rotor + outer + 0.8 * moment * cos(elbow)
    m12: outer + 0.4 * moment * cos(elbow)
    m22: outer + rotor
    weight2: g * moment * cos(shoulder + elbow)
    weight1: g * (0.8 + 0.4 * load) * cos(shoulder) + weight2
    swing: 0.4 * moment * sin(elbow)
    net1: shoulder_torque + ripple1 - damping * shoulder_rate - weight1 + swing * (2 * shoulder_rate + elbow_rate) * elbow_rate
    net2: elbow_torque + ripple2 - damping * elbow_rate - weight2 - swing * shoulder_rate^2
    det: m11 * m22 - m12^2
  equations:
    shoulder: shoulder_rate
    elbow: elbow_rate
    shoulder_rate: (m22 * net1 - m12 * net2) / det
    elbow_rate: (m11 * net2 - m12 * net1) / det

constraints:
  state_min: [-1.7, -2.0, -2.0, -2.0]
  state_max: [1.2, 2.0, 2.0, 2.0]
  input_min: [-25.0, -12.0]
  input_max: [25.0, 12.0]

cost:
  state_weight: [100.0, 100.0, 1.0, 1.0]
  input_weight: [0.01, 0.01]
  state_target: [1.5, 0.0, 0.0, 0.0]  # beyond a limit

noise:  # what the equations leave out, such as the error of their integration
  min: [-1.0e-5, -1.0e-5, -3.0e-4, -4.0e-4]
  max: [1.0e-5, 1.0e-5, 3.0e-4, 4.0e-4]

mpc:
  horizon: 30

simulation:
  initial_state: [-1.5707963, 0.0, 0.0, 0.0]
  unknowns: {load: 0.6}
  # For MuJoCo's physics in place of the equations:
  # mujoco:
  #   file: mujoco/two_link_arm.xml
  #   forces: {ripple1: shoulder, ripple2: elbow}
  #   masses: {load: load}

# A pole balanced on a cart whose mass is not known. The body is that of Gymnasium's
# InvertedPendulum, whose cart weighs 10.47 kg. See docs/nonlinear.md.
version: 1
name: cart-pole
sample_time: 0.04
states: [position, angle, velocity, rate]
inputs: [drive]

model:
  continuous: true
  constants: {g: 9.81, pole: 5.018591641, arm: 0.3000004167, inertia: 0.6404242692, tilt: 0.0016666651}
  unknowns:
    cart: {min: 7.85, max: 13.1}
  disturbances: {push: 1.0}
  let:
    coupling: pole * arm * cos(angle + tilt)
    force: 100 * drive + push - velocity + pole * arm * sin(angle + tilt) * rate^2
    torque: pole * g * arm * sin(angle + tilt) - rate
    acceleration: (inertia * force - coupling * torque) / ((cart + pole) * inertia - coupling^2)
  equations:
    position: velocity
    angle: rate
    velocity: acceleration
    rate: (torque - coupling * acceleration) / inertia

constraints:
  state_min: [-0.9, -0.2, -1.0, -2.0]
  state_max: [0.9, 0.2, 1.0, 2.0]
  input_min: [-3.0]
  input_max: [3.0]

cost:
  state_weight: [10.0, 1.0, 0.1, 0.1]
  input_weight: [0.1]
  state_target: [1.2, 0.0, 0.0, 0.0]  # beyond a limit

noise:  # what the equations leave out, such as the error of their integration
  min: [-1.0e-5, -1.0e-5, -1.0e-4, -3.0e-4]
  max: [1.0e-5, 1.0e-5, 1.0e-4, 3.0e-4]

mpc:
  horizon: 40

simulation:
  initial_state: [0.0, -0.0016666651, 0.0, 0.0]
  unknowns: {cart: 12.566}

# The AFTI-16 aircraft (Kapasouris, Athans and Stein, 1990): unstable, with unbounded states and a
# singular weight. The input weight, the noise and the start are this package's.
version: 1
name: AFTI-16
sample_time: 0.05
states: [x1, x2, x3, x4]
inputs: [u1, u2]
model:
  A:
  - [0.9992524462, -3.008304833, -0.1130655148, -1.608096755]
  - [-4.70304342e-06, 0.9862050513, 0.0478223565, 3.850063031e-06]
  - [3.702818092e-06, 2.083288347, 1.008917134, -4.361604369e-06]
  - [1.355630126e-07, 0.05258132815, 0.04979443282, 0.9999999156]
  B:
  - [-0.08044906295, -0.6347076932]
  - [-0.0291353268, -0.01427559588]
  - [-0.867885088, -0.09172662944]
  - [-0.02159128382, -0.002181258612]
constraints:
  state_min: [null, -0.5, null, -100.0]
  state_max: [null, 0.5, null, 100.0]
  input_min: [-25.0, -25.0]
  input_max: [25.0, 25.0]
cost:
  state_weight: [0.0, 100.0, 0.0, 100.0]
  input_weight: [0.01, 0.01]
  state_target: [0.0, 0.0, 0.0, 0.0]
  discount: 0.9
noise:
  min: [-0.002, -0.002, -0.002, -0.002]
  max: [0.002, 0.002, 0.002, 0.002]
mpc:
  horizon: 50
  state_reference: [0.0, 0.0, 0.0, 0.0]
simulation:
  initial_state: [0.0, 0.0, 0.0, 5.0]
  noise:
    min: [-0.001, -0.001, -0.001, -0.001]
    max: [0.001, 0.001, 0.001, 0.001]

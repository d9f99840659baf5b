# An outline for `identify`: the TCLab heater of tclab_sine_test_5min_period.csv, in
# github.com/dowlinglab/pyomo-doe. See docs/results.md.
version: 1
name: heater
sample_time: 10
states: [T1, T2]
inputs: [Q1]
constraints: {state_min: [15, 15], state_max: [70, 70], input_min: [0], input_max: [100]}
cost: {state_weight: [1, 0], input_weight: [0.01], state_target: [75, 0]}
mpc: {horizon: 30}

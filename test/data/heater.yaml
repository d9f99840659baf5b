# The energy balance of a TCLab board: two heaters side by side, of which the first is driven.
# `identify` adds the unknowns' values and the noise set. Temperatures are in °C, the rest in SI.
version: 1
name: radiating heater
sample_time: 10
states: [T1, T2]
inputs: [Q1]  # per cent
model:
  continuous: true
  # The gain is in W for each per cent. A log cannot tell it from the capacity and the losses.
  constants: {gain: 0.01, area: 1.0e-3, gap: 2.0e-4, emissivity: 0.9, sigma: 5.67e-8}
  unknowns:
    capacity: {min: 1, max: 10}  # J/K
    U: {min: 0, max: 30}         # W/m²K, to the air
    Us: {min: 0, max: 100}       # W/m²K, between the heaters
    ambient: {min: 18, max: 28}
  let:
    glow1: emissivity * sigma * (T1 + 273.15)^4
    glow2: emissivity * sigma * (T2 + 273.15)^4
    room: emissivity * sigma * (ambient + 273.15)^4
    across: gap * (Us * (T1 - T2) + glow1 - glow2)
  equations:
    T1: (area * (U * (ambient - T1) + room - glow1) - across + gain * Q1) / capacity
    T2: (area * (U * (ambient - T2) + room - glow2) + across) / capacity
constraints: {state_min: [15, 15], state_max: [70, 70], input_min: [0], input_max: [100]}
cost: {state_weight: [1, 0], input_weight: [0.01], state_target: [75, 0]}
mpc: {horizon: 30}
simulation: {initial_state: [22, 22]}

name: housing_renting
description: Own or rent, in five stages, with CES utility
stages: [tenure_choice, owner_housing, owner_cons, renter_housing, renter_cons]
inter_connectors: {b_o: a, H_nxt: H, y_o: y_pre, b_r: a, H_r: H, y_r: y_pre}
horizon: T
functions:
  u: "c, h -> (theta*c^(1 - 1/rho) + (1 - theta)*(kappa*h + iota)^(1 - 1/rho))^((1 - gamma)/(1 - 1/rho))/(1 - gamma)"
calibration:
  beta: 0.93
  gamma: 2.0
  theta: 0.77       # the weight of consumption
  kappa: 0.075      # services from a unit of housing
  iota: 0.01        # services without any
  r: 0.06
  phi: 0.07         # the cost of moving, as a share of the new house
  n_H: 7
  H_min: 0.0
  H_max: 5.0
  rho: 0.58         # the elasticity of substitution
  P_r: 0.1          # the rent of a unit
  n_S: 7
  S_min: 0.0
  S_max: 5.0
  n_y: 3
  Pi: [[0.8, 0.15, 0.05], [0.05, 0.9, 0.05], [0.02, 0.18, 0.8]]
  z_vals: [0.3, 1.0, 2.5]
settings: {T: 20, n: 1000, a_max: 40}
grids:
  b_o: {min: 0, max: a_max, n: n, power: 2}
  b_r: {min: 0, max: a_max, n: n, power: 2}

name: housing_owner
description: Owners who choose among 7 houses, with 49 income states
stages: [housing_choice, consumption_choice]
inter_connectors: {a_nxt: b, H_nxt: H, y: y_pre}
horizon: T
functions:
  u: "c, h -> (c^theta*(kappa*h + iota)^(1 - theta))^(1 - gamma)/(1 - gamma)"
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
  n_y: 49
  persistence: 0.977
  var_persistent: 0.024
  var_transitory: 0.063
  income: product(rouwenhorst(7, persistence, sqrt(var_persistent)), rouwenhorst(7, 0, sqrt(var_transitory)))
  Pi: matrix(income)
  z_vals: exp(values(income))/sum(stationary(income)*exp(values(income)))
settings: {T: 20, n: 1000, a_max: 80}
grids:
  a_nxt: {min: 0, max: a_max, n: n, power: 2}

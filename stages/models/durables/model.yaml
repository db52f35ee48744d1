name: durables
description: Keep a durable, or pay to choose one of any size; two continuous states
stages: {tenure: keep_or_adjust, keeper_cons: keeper_cons, adjuster_cons: adjuster_cons}
inter_connectors: {a_nxt: a, h_nxt: h}
horizon: T
terminal: -2/(1 + a + h)
functions:
  u: "c, h -> alpha*c^(1 - gamma_c)/(1 - gamma_c) + (1 - alpha)*(kappa*h)^(1 - gamma_h)/(1 - gamma_h)"
calibration:
  beta: 0.945
  alpha: 0.66
  gamma_c: 2.0
  gamma_h: 2.0
  kappa: 1.0
  R: 1.03
  delta: 0.1        # wear
  tau: 0.1          # the cost of adjusting, as a share of the new durable
  z_values: [0.7, 1.3]
  z_probs: [0.5, 0.5]
settings: {T: 6, n: 200, a_max: 15, h_max: 16, m_max: 28}
grids:
  a_nxt: {min: 0, max: a_max, n: n, power: 2}
  h_nxt: {min: 0.05, max: h_max, n: n, power: 2}
  m: {min: 0.1, max: m_max, n: 2*n, power: 2}

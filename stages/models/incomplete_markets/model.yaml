name: incomplete_markets
description: The standard household of incomplete-markets economies, with 7 income states
stages: {household: markov_household}
inter_connectors: {a: k, e: e_pre}
horizon: infinite
calibration:
  beta: 0.98
  rho: 1.0
  r: 0.0025
  wage: 1.0
  limit: 0.0        # the most that may be borrowed
  n_e: 7
  persistence: 0.975
  spread: 0.7       # the standard deviation of log earnings
  skill: rouwenhorst(n_e, persistence, spread*sqrt(1 - persistence^2))
  Pi: matrix(skill)
  e_vals: exp(values(skill))/sum(stationary(skill)*exp(values(skill)))
settings: {n: 1000, a_max: 200}
grids:
  a: {min: -limit, max: a_max, n: n, power: 3}

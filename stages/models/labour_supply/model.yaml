name: labour_supply
description: Consumption and hours from one budget, with Markov productivity
stages: {household: working_household}
inter_connectors: {a: k, e: e_pre}
horizon: infinite
calibration:
  beta: 0.96
  rho: 2.0
  r: 0.02
  wage: 1.0
  chi: 3.0
  frisch: 0.5
  n_e: 5
  persistence: 0.9
  spread: 0.5
  skill: rouwenhorst(n_e, persistence, spread*sqrt(1 - persistence^2))
  Pi: matrix(skill)
  e_vals: exp(values(skill))/sum(stationary(skill)*exp(values(skill)))
settings: {n: 300, a_max: 60}
grids:
  a: {min: 0, max: a_max, n: n, power: 2}

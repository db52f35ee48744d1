name: two_assets
description: Liquid and illiquid saving, with a convex cost of adjustment
stages: {household: two_asset_household}
inter_connectors: {b_next: b, a_next: a, e: e_pre}
horizon: infinite
calibration:
  beta: 0.94
  rho: 2.0
  r_a: 0.05
  r_b: 0.02
  wage: 1.0
  chi_0: 0.25
  chi_1: 1.0
  n_e: 3
  persistence: 0.9
  spread: 0.25
  skill: rouwenhorst(n_e, persistence, spread)
  Pi: matrix(skill)
  e_vals: exp(values(skill))
settings: {n: 50, a_max: 110, b_max: 20}
grids:
  b: {min: 0, max: b_max, n: n, power: 2}
  a: {min: 0, max: a_max, n: n + 20, power: 2}

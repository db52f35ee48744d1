name: firm_investment
description: Lumpy investment, with convex and fixed costs and a resale discount
stages: [firm]
inter_connectors: {k_next: k, z: z_pre}
horizon: infinite
calibration:
  beta: 0.95
  delta: 0.07
  theta: 0.6
  convex: 0.05
  fixed: 0.04
  resale: 0.975
  n_z: 5
  persistence: 0.885
  sigma: 0.1
  productivity: rouwenhorst(n_z, persistence, sigma)
  A: exp(values(productivity))
  Pi: matrix(productivity)
settings: {n: 200, k_max: 250}
grids:
  k: {min: 1, max: k_max, n: n, power: 2}

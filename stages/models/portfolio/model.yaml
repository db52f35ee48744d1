name: portfolio
description: A risky share chosen before the return is drawn, then consumption
stages: [invest, consumption]
inter_connectors: {a: k}
horizon: T
calibration:
  beta: 0.96
  rho: 5.0
  R: 1.02
  mu_psi: 0.04
  sigma_psi: 0.15
  mu_theta: 0.0
  sigma_theta: 0.1
  correlation: 0.0
  covariance: correlation*sigma_psi*sigma_theta
settings: {T: 30, n: 400, a_max: 150}
grids:
  a: {min: 0, max: a_max, n: n, power: 3}

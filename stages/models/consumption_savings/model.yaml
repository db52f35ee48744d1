name: consumption_savings
description: Saving against log-normal income risk, for ever
stages: [income, consumption]
inter_connectors: {a: k}
horizon: infinite
calibration: {beta: 0.96, rho: 2.0, R: 1.02, mu_theta: 0.0, sigma_theta: 0.1}
settings: {n: 500, a_max: 20}
grids:
  a: {min: 0, max: a_max, n: n, power: 2}

name: health
description: Old age with medical expenses and mortality that depend on health, and health that depends on care
stages: [care, patient]
inter_connectors: {a: k, h: h_pre}
horizon: T
taste_shocks: {care: taste}
population: {survival: "survival[h_pre]"}
calibration:
  beta: 0.97
  rho: 3.0
  R: 1.03
  joy: 2.0  # What a year of life is worth beside consumption, so that living is better than not.
  income: 1.0
  floor_cash: 0.2
  fee: 0.1
  effect: 0.1
  taste: 0.02
  recovery: [0.25, 0.8]
  survival: [0.88, 0.97]
  bill_mean: [-1.2, -2.5]
  bill_sd: [0.8, 0.5]
settings: {T: 25, n: 300, n_bill: 100, a_max: 30}
grids:
  a: {min: 0, max: a_max, n: n, power: 2}

name: present_bias
description: Saving over a life cycle with sophisticated present bias, after Laibson
stages: {household: biased_saver}
inter_connectors: {a: k}
horizon: T
calibration:
  beta: 0.97
  bias: 0.7
  rho: 3.0
  R: 1.03
  sigma: 0.3
  replacement: 0.6
  profile: 1 - (1 - replacement)*(linspace(0, 1, T) > 2/3)
settings: {T: 45, n: 400, a_max: 30}
grids:
  a: {min: 0, max: a_max, n: n, power: 2}

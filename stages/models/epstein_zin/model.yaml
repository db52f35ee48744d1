name: epstein_zin
description: Saving under income risk with Epstein-Zin preferences
stages: {household: recursive_saver}
inter_connectors: {m_next: m}
horizon: T
terminal: m
calibration:
  beta: 0.96
  gamma: 5.0        # risk aversion; not 1
  eis: 0.5          # the elasticity of intertemporal substitution; not 1
  R: 1.02
  sigma: 0.2
settings: {T: 30, n: 200, m_max: 40}
grids:
  m: {min: 0, max: m_max, n: n, power: 2}

name: life_cycle
description: Working years, then a pension, with mortality and bequests
periods:
  - {stages: [earnings, consumption, mortality, bequest], horizon: working_years}
  - {stages: [pension, consumption, mortality, bequest], horizon: retired_years}
inter_connectors: {a: k}
calibration:
  beta: 0.97
  rho: 3.0
  R: 1.03
  sigma: 0.2
  benefit: 0.9
  glow: 8.0
  shift: 1.0
  years: working_years + retired_years
  age: linspace(0, years - 1, years)
  profile: exp(0.04*age - 0.0007*age^2)
  survival: (1 - 0.001*exp(0.085*age))*(age < years - 1)
settings: {working_years: 40, retired_years: 20, n: 600, a_max: 60}
grids:
  a: {min: 0, max: a_max, n: n, power: 2}

name: human_capital
description: Ben-Porath's life cycle of learning and earning
stages: {worker: learning}
inter_connectors: {h_next: h}
horizon: T
calibration: {r: 0.04, delta: 0.02, ability: 0.15, alpha: 0.7, wage: 1.0}
settings: {T: 45, n: 200, h_max: 20}
grids:
  h: {min: 0.1, max: h_max, n: n, power: 2}

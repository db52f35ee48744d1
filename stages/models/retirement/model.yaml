name: retirement
description: Work or retire for good (Iskhakov, Jørgensen, Rust and Schjerning, 2017)
stages: [labour_mkt_decision, work_cons, retire_cons]
inter_connectors: {b: a, b_ret: a_ret}
horizon: T
calibration: {beta: 0.96, r: 0.02, delta: 1.0, y: 20.0}
settings: {T: 20, n: 3000, a_max: 500}
grids:
  b: {min: 0, max: a_max, n: n, power: 1.5}
  b_ret: {min: 0, max: a_max, n: n, power: 1.5}

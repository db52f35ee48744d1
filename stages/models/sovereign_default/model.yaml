name: sovereign_default
description: Arellano's sovereign default, with the bond price as a recursive quantity
stages: [repayment, bond_issue, exclusion, autarky]
connectors:
  - {from: exclusion, to: autarky}
  - {from: repayment.default, to: autarky}
inter_connectors: {b_next: b, y: y_pre}
horizon: infinite
calibration:
  beta: 0.953
  rho: 2.0
  r: 0.017
  reentry: 0.282
  persistence: 0.945
  sigma: 0.025
  income: tauchen(n_y, persistence, sigma)
  output: exp(values(income))
  Pi: matrix(income)
  cap: 0.969*mean(output)
  debts: floor(0.75*n)
  bonds: most_debt*(linspace(0, n - 1, n) - debts)/debts
settings: {n: 81, n_y: 15, most_debt: 0.4}

name: buffer_stock
description: Buffer-stock saving with permanent and transitory shocks and unemployment
stages: {household: buffer_stock_household}
inter_connectors: {a: k}
horizon: infinite
calibration:
  beta: 0.96
  rho: 2.0
  R: 1.03
  G: 1.01
  live: 0.98
  sigma_psi: 0.1
  unemployment: 0.05
  benefit: 0.3
  # The means of seven equally likely bins of a log-normal with mean 1 and log standard deviation 0.1.
  bins: [0.8504301600269177, 0.9186231852987543, 0.9590847059290699, 0.9950659862957092,
         1.0324134944767476, 1.077976303218798, 1.1664061647540027]
  xi_values: concat(benefit, bins*(1 - unemployment*benefit)/(1 - unemployment))
  xi_probs: concat(unemployment, repeat((1 - unemployment)/7, 7))
settings: {n: 500, a_max: 60}
grids:
  a: {min: 0, max: a_max, n: n, power: 3}

name: entry_exit
description: Hopenhayn's industry, in which entrants replace the firms that leave
stages: {firm: incumbent}
inter_connectors: {z: z_pre}
horizon: infinite
population:
  newborns:
    z_pre: {values: states(process), probs: stationary(process)}
calibration:
  beta: 0.8
  alpha: 2/3
  price: 1.0
  fixed_cost: 20.0
  process: tauchen(n_z, 0.9, 0.2, intercept=0.14, width=4)
  productivity: exp(values(process))
  Pi: matrix(process)
settings: {n_z: 41}

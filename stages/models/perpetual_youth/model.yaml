name: perpetual_youth
description: Incomplete markets in which 2% die each period and newborns have no assets
base: incomplete_markets
calibration:
  live: 0.98
  patience: 0.99
  beta: patience*live
population:
  survival: live
  newborns:
    k: 0
    e_pre: {values: states(skill), probs: stationary(skill)}

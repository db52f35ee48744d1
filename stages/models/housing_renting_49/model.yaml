name: housing_renting_49
description: Own or rent, with 49 income states
base: housing_renting
calibration:
  n_y: 49
  persistence: 0.977
  var_persistent: 0.024
  var_transitory: 0.063
  income: product(rouwenhorst(7, persistence, sqrt(var_persistent)), rouwenhorst(7, 0, sqrt(var_transitory)))
  Pi: matrix(income)
  z_vals: exp(values(income))/sum(stationary(income)*exp(values(income)))
settings: {a_max: 80}

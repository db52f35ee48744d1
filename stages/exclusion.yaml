# A government that is still shut out of the bond market sees its income.
name: exclusion
symbols:
  spaces:
    Incomes: "@def {0, ..., n_y - 1}"
  prestate: {y_last: "@in Incomes"}
  exogenous:
    y_out: ["@in Incomes", "@dist DiscreteMarkov(Pi)"]
  states: {y_out: "@in Incomes"}
  poststates: {y_out: "@in Incomes"}
equations:
  cntn_to_dcsn_mover:
    Bellman: V = V[>]
  dcsn_to_arvl_mover:
    Bellman: V[<] = E_{y_out|y_last}(V)

# Learn this period's income, then keep the house or move at a cost.
name: housing_choice
symbols:
  spaces:
    Houses: "@def linspace(H_min, H_max, n_H)"
    Incomes: "@def {0, ..., n_y - 1}"
  prestate: {b: "@in R+", H: "@in Houses", y_pre: "@in Incomes"}
  exogenous:
    y: ["@in Incomes", "@dist DiscreteMarkov(Pi, z_vals)"]
  states: {w: "@in R+", H: "@in Houses", y: "@in Incomes"}
  controls: {H_choice: "@in Houses"}
  poststates: {w: "@in R+", H_nxt: "@in Houses", y: "@in Incomes"}
  parameters:
    r: "@in (-1, inf)"
    phi: "@in R+"
equations:
  arvl_to_dcsn_transition: w = (1 + r)*b + z_vals[y]
  dcsn_to_cntn_transition: |
    w[>] = w + H - (1 + phi*(H_choice != H))*H_choice
    H_nxt = H_choice
  cntn_to_dcsn_mover:
    Bellman: V = max_{H_choice}(V[>])
  dcsn_to_arvl_mover:
    Bellman: V[<] = E_{y|y_pre}(V)

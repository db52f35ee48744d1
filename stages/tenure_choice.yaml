# Learn this period's income, then own or rent. A renter sells any house.
name: tenure_choice
kind: branching
branch_control: agent
symbols:
  spaces:
    Houses: "@def linspace(H_min, H_max, n_H)"
    Incomes: "@def {0, ..., n_y - 1}"
  prestate: {a: "@in R+", H: "@in Houses", y_pre: "@in Incomes"}
  exogenous:
    y: ["@in Incomes", "@dist DiscreteMarkov(Pi, z_vals)"]
  states: {a: "@in R+", H: "@in Houses", y: "@in Incomes"}
  controls: {d: "@in {own, rent}"}
  poststates:
    own: {a_o: "@in R+", H_o: "@in Houses", y_o: "@in Incomes"}
    rent: {w_r: "@in R+", y_r: "@in Incomes"}
  parameters:
    r: "@in (-1, inf)"
equations:
  dcsn_to_cntn_transition:
    own: |
      a_o = a
      H_o = H
      y_o = y
    rent: |
      w_r = (1 + r)*a + z_vals[y] + H
      y_r = y
  cntn_to_dcsn_mover:
    Bellman: V = max_{d}(V[>][own], V[>][rent])
  dcsn_to_arvl_mover:
    Bellman: V[<] = E_{y|y_pre}(V)

# An owner keeps the house, or moves at a cost.
name: owner_housing
symbols:
  spaces:
    Houses: "@def linspace(H_min, H_max, n_H)"
    Incomes: "@def {0, ..., n_y - 1}"
  prestate: {a_o: "@in R+", H_o: "@in Houses", y_o: "@in Incomes"}
  states: {a_o: "@in R+", H_o: "@in Houses", y_o: "@in Incomes"}
  controls: {H_choice: "@in Houses"}
  poststates: {w_oc: "@in R+", H_nxt: "@in Houses", y_o: "@in Incomes"}
  parameters:
    r: "@in (-1, inf)"
    phi: "@in R+"
equations:
  dcsn_to_cntn_transition: |
    w_oc = (1 + r)*a_o + z_vals[y_o] + H_o - (1 + phi*(H_choice != H_o))*H_choice
    H_nxt = H_choice
  cntn_to_dcsn_mover:
    Bellman: V = max_{H_choice}(V[>])

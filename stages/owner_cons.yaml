# An owner consumes. The model defines u(c, h).
name: owner_cons
symbols:
  spaces:
    Houses: "@def linspace(H_min, H_max, n_H)"
    Incomes: "@def {0, ..., n_y - 1}"
  prestate: {w_oc: "@in R+", H_nxt: "@in Houses", y_o: "@in Incomes"}
  states: {w_oc: "@in R+", H_nxt: "@in Houses", y_o: "@in Incomes"}
  controls: {c: "@in R+"}
  poststates: {b_o: "@in R+", H_nxt: "@in Houses", y_o: "@in Incomes"}
  parameters:
    beta: "@in (0, 1)"
    gamma: "@in R++"
    rho: "@in R++"
    theta: "@in (0, 1)"
    kappa: "@in R+"
    iota: "@in R+"
equations:
  dcsn_to_cntn_transition: b_o = w_oc - c
  cntn_to_dcsn_mover:
    Bellman: V = max_{c}(u(c, H_nxt) + beta*V[>])

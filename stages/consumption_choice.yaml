# Consume in a house already chosen. The model defines u(c, h).
name: consumption_choice
symbols:
  spaces:
    Houses: "@def linspace(H_min, H_max, n_H)"
    Incomes: "@def {0, ..., n_y - 1}"
  prestate: {w: "@in R+", H_nxt: "@in Houses", y: "@in Incomes"}
  states: {w: "@in R+", H_nxt: "@in Houses", y: "@in Incomes"}
  controls: {c: "@in R+"}
  poststates: {a_nxt: "@in R+", H_nxt: "@in Houses", y: "@in Incomes"}
  parameters:
    beta: "@in (0, 1)"
    gamma: "@in R++"
    theta: "@in (0, 1)"
    kappa: "@in R+"
    iota: "@in R+"
equations:
  dcsn_to_cntn_transition: a_nxt = w - c
  cntn_to_dcsn_mover:
    Bellman: V = max_{c}(u(c, H_nxt) + beta*V[>])

# A renter consumes, and carries no house forward. The model defines u(c, h).
name: renter_cons
symbols:
  spaces:
    Houses: "@def linspace(H_min, H_max, n_H)"
    Rentals: "@def linspace(S_min, S_max, n_S)"
    Incomes: "@def {0, ..., n_y - 1}"
  prestate: {w_rc: "@in R+", S: "@in Rentals", y_r: "@in Incomes"}
  states: {w_rc: "@in R+", S: "@in Rentals", y_r: "@in Incomes"}
  controls: {c: "@in R+"}
  poststates: {b_r: "@in R+", H_r: "@in Houses", y_r: "@in Incomes"}
  parameters:
    beta: "@in (0, 1)"
equations:
  dcsn_to_cntn_transition: |
    b_r = w_rc - c
    H_r = 0
  cntn_to_dcsn_mover:
    Bellman: V = max_{c}(u(c, S) + beta*V[>])

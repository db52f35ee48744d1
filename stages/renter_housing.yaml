# A renter chooses how much to rent.
name: renter_housing
symbols:
  spaces:
    Rentals: "@def linspace(S_min, S_max, n_S)"
    Incomes: "@def {0, ..., n_y - 1}"
  prestate: {w_r: "@in R+", y_r: "@in Incomes"}
  states: {w_r: "@in R+", y_r: "@in Incomes"}
  controls: {S_choice: "@in Rentals"}
  poststates: {w_rc: "@in R+", S: "@in Rentals", y_r: "@in Incomes"}
  parameters:
    P_r: "@in R+"
equations:
  dcsn_to_cntn_transition: |
    w_rc = w_r - P_r*S_choice
    S = S_choice
  cntn_to_dcsn_mover:
    Bellman: V = max_{S_choice}(V[>])

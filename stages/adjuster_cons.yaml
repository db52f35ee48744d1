# Consume, and buy a durable of any size at a cost. The model defines u(c, h).
name: adjuster_cons
symbols:
  prestate: {m: "@in R+"}
  states: {m: "@in R+"}
  controls: {c: "@in R+", h_choice: "@in R+"}
  poststates: {a_nxt: "@in R+", h_nxt: "@in R+"}
  parameters:
    beta: "@in (0, 1)"
    tau: "@in R+"
equations:
  dcsn_to_cntn_transition: |
    a_nxt = m - c - (1 + tau)*h_choice
    h_nxt = h_choice
  cntn_to_dcsn_mover:
    Bellman: V = max_{c, h_choice}(u(c, h_choice) + beta*V[>])

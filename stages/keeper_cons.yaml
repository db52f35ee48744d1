# Consume while the durable wears. The model defines u(c, h).
name: keeper_cons
symbols:
  prestate: {w_keep: "@in R+", h_keep: "@in R+"}
  states: {w_keep: "@in R+", h_keep: "@in R+"}
  controls: {c: "@in R+"}
  poststates: {a_nxt: "@in R+", h_nxt: "@in R+"}
  parameters:
    beta: "@in (0, 1)"
    alpha: "@in (0, 1)"
    delta: "@in R+"
equations:
  dcsn_to_cntn_transition: |
    a_nxt = w_keep - c
    h_nxt = (1 - delta)*h_keep
  cntn_to_dcsn_mover:
    Bellman: V = max_{c}(u(c, h_nxt) + beta*V[>])

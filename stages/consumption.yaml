# Consume out of cash, with constant relative risk aversion and no borrowing.
name: consumption
symbols:
  prestate: {m: "@in R+"}
  states: {m: "@in R+"}
  controls: {c: "@in R+"}
  poststates: {a: "@in R+"}
  parameters:
    beta: "@in (0, 1)"
    rho: "@in R++"
equations:
  dcsn_to_cntn_transition: a = m - c
  cntn_to_dcsn_mover:
    Bellman: V = max_{c}(c^(1 - rho)/(1 - rho) + beta*V[>])

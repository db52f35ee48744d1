# Consume, and live to the next year with a probability that depends on health.
name: patient
symbols:
  spaces:
    Health: "@def {sick, well}"
  prestate: {m: "@in R+", h: "@in Health"}
  states: {m: "@in R+", h: "@in Health"}
  controls: {c: "@in R+"}
  poststates: {a: "@in R+", h: "@in Health"}
  parameters:
    beta: "@in (0, 1]"
equations:
  dcsn_to_cntn_transition: a = m - c
  cntn_to_dcsn_mover:
    Bellman: V = max_{c}(joy + c^(1 - rho)/(1 - rho) + beta*survival[h]*V[>])

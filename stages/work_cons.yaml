# A worker consumes out of savings and the wage.
name: work_cons
symbols:
  prestate: {a: "@in R+"}
  states: {w: "@in R+"}
  controls: {c: "@in R+"}
  poststates: {b: "@in R+"}
  parameters:
    beta: "@in (0, 1)"
    r: "@in (-1, inf)"
    y: "@in R+"
equations:
  arvl_to_dcsn_transition: w = (1 + r)*a + y
  dcsn_to_cntn_transition: b = w - c
  cntn_to_dcsn_mover:
    Bellman: V = max_{c}(log(c) + beta*V[>])

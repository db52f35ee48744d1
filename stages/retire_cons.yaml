# A retiree consumes out of savings alone.
name: retire_cons
symbols:
  prestate: {a_ret: "@in R+"}
  states: {w_ret: "@in R+"}
  controls: {c: "@in R+"}
  poststates: {b_ret: "@in R+"}
  parameters:
    beta: "@in (0, 1)"
    r: "@in (-1, inf)"
equations:
  arvl_to_dcsn_transition: w_ret = (1 + r)*a_ret
  dcsn_to_cntn_transition: b_ret = w_ret - c
  cntn_to_dcsn_mover:
    Bellman: V = max_{c}(log(c) + beta*V[>])

# Learn this period's income, then keep the durable or sell it.
name: keep_or_adjust
kind: branching
branch_control: agent
symbols:
  prestate: {a: "@in R+", h: "@in R+"}
  exogenous:
    z: "@dist Discrete(z_values, z_probs)"
  states: {x: "@in R+", h: "@in R+"}
  controls: {d: "@in {keep, adjust}"}
  poststates:
    keep: {w_keep: "@in R+", h_keep: "@in R+"}
    adjust: {m: "@in R+"}
  parameters:
    R: "@in R++"
    delta: "@in R+"
equations:
  arvl_to_dcsn_transition: x = R*a + z
  dcsn_to_cntn_transition:
    keep: |
      w_keep = x
      h_keep = h
    adjust: m = x + (1 - delta)*h
  cntn_to_dcsn_mover:
    Bellman: V = max_{d}(V[>][keep], V[>][adjust])
  dcsn_to_arvl_mover:
    Bellman: V[<] = E_{z}(V)

# Produce, then invest or sell capital, at a convex cost, a fixed cost and a discount on what is sold.
name: firm
symbols:
  spaces:
    Productivity: "@def {0, ..., n_z - 1}"
  prestate: {k: "@in R++", z_pre: "@in Productivity"}
  exogenous:
    z: ["@in Productivity", "@dist DiscreteMarkov(Pi)"]
  states: {k: "@in R++", z: "@in Productivity"}
  controls: {i: "@in R"}
  poststates: {k_next: "@in R++", z: "@in Productivity"}
  parameters:
    beta: "@in (0, 1)"
    delta: "@in [0, 1]"
    theta: "@in (0, 1)"
    convex: "@in R+"
    fixed: "@in R+"
    resale: "@in [0, 1]"
equations:
  dcsn_to_cntn_transition: k_next = (1 - delta)*k + i
  cntn_to_dcsn_mover:
    Bellman: |
      cost = where(i > 0, i, resale*i) + convex/2*i^2/k + fixed*k*(i != 0)
      V = max_{i}(A[z]*k^theta - cost + beta*V[>])
  dcsn_to_arvl_mover:
    Bellman: V[<] = E_{z|z_pre}(V)

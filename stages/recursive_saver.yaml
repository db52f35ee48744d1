# Consume and save with Epstein-Zin preferences, which part risk aversion from the willingness to substitute over time.
name: recursive_saver
symbols:
  prestate: {m: "@in R+"}
  exogenous:
    y: "@dist LogNormal(-sigma^2/2, sigma)"
  states: {m: "@in R+"}
  controls: {c: "@in [0, m]"}
  poststates: {m_next: "@in R+"}
  parameters:
    beta: "@in (0, 1)"
    gamma: "@in R++"
    eis: "@in R++"
    R: "@in R++"
    sigma: "@in R+"
equations:
  dcsn_to_cntn_transition: m_next = R*(m - c) + y
  cntn_to_dcsn_mover:
    Bellman: |
      p = 1 - 1/eis
      V = max_{c}(((1 - beta)*c^p + beta*E_{y}(V[>]^(1 - gamma))^(p/(1 - gamma)))^(1/p))

# Save against a Markov chain of earnings.
name: markov_household
symbols:
  spaces:
    Skills: "@def {0, ..., n_e - 1}"
  prestate: {k: "@in R", e_pre: "@in Skills"}
  exogenous:
    e: ["@in Skills", "@dist DiscreteMarkov(Pi, e_vals)"]
  states: {m: "@in R", e: "@in Skills"}
  controls: {c: "@in R+"}
  poststates: {a: "@in [-limit, inf)", e: "@in Skills"}
  parameters:
    beta: "@in (0, 1)"
    rho: "@in R++"
    r: "@in (-1, inf)"
    wage: "@in R+"
    limit: "@in R+"
equations:
  arvl_to_dcsn_transition: m = (1 + r)*k + wage*e_vals[e]
  dcsn_to_cntn_transition: a = m - c
  cntn_to_dcsn_mover:
    Bellman: V = max_{c}(c^(1 - rho)/(1 - rho) + beta*V[>])
  dcsn_to_arvl_mover:
    Bellman: V[<] = E_{e|e_pre}(V)

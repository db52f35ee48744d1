# Choose consumption and hours from one budget.
name: working_household
symbols:
  spaces:
    Skills: "@def {0, ..., n_e - 1}"
  prestate: {k: "@in R+", e_pre: "@in Skills"}
  exogenous:
    e: ["@in Skills", "@dist DiscreteMarkov(Pi, e_vals)"]
  states: {m: "@in R+", e: "@in Skills"}
  controls: {c: "@in R+", hours: "@in [0, 1]"}
  poststates: {a: "@in R+", e: "@in Skills"}
  parameters:
    beta: "@in (0, 1)"
    rho: "@in R++"
    r: "@in (-1, inf)"
    wage: "@in R+"
    chi: "@in R+"
    frisch: "@in R++"
equations:
  arvl_to_dcsn_transition: m = (1 + r)*k
  dcsn_to_cntn_transition: a = m + wage*e_vals[e]*hours - c
  cntn_to_dcsn_mover:
    Bellman: V = max_{c, hours}(c^(1 - rho)/(1 - rho) - chi*hours^(1 + 1/frisch)/(1 + 1/frisch) + beta*V[>])
  dcsn_to_arvl_mover:
    Bellman: V[<] = E_{e|e_pre}(V)

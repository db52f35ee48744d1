# Split savings between a liquid account and an illiquid one that costs to adjust.
name: two_asset_household
symbols:
  spaces:
    Skills: "@def {0, ..., n_e - 1}"
  prestate: {b: "@in R+", a: "@in R+", e_pre: "@in Skills"}
  exogenous:
    e: ["@in Skills", "@dist DiscreteMarkov(Pi, e_vals)"]
  states: {b: "@in R+", a: "@in R+", e: "@in Skills"}
  controls: {c: "@in R+", a_next: "@in R+"}
  poststates: {b_next: "@in R+", a_next: "@in R+", e: "@in Skills"}
  parameters:
    beta: "@in (0, 1)"
    rho: "@in R++"
    r_a: "@in (-1, inf)"
    r_b: "@in (-1, inf)"
    wage: "@in R+"
    chi_0: "@in R++"
    chi_1: "@in R+"
equations:
  dcsn_to_cntn_transition: |
    deposit = a_next - (1 + r_a)*a
    b_next = (1 + r_b)*b + wage*e_vals[e] - c - deposit - chi_1/2*deposit^2/((1 + r_a)*a + chi_0)
  cntn_to_dcsn_mover:
    Bellman: V = max_{c, a_next}(c^(1 - rho)/(1 - rho) + beta*V[>])
  dcsn_to_arvl_mover:
    Bellman: V[<] = E_{e|e_pre}(V)

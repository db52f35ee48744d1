# Permanent and transitory income risk. Money is in units of permanent income.
name: buffer_stock_household
symbols:
  prestate: {k: "@in R+"}
  exogenous:
    psi: "@dist LogNormal(-sigma_psi^2/2, sigma_psi, n=7, rule=equiprobable)"
    xi: "@dist Discrete(xi_values, xi_probs)"
  states: {m: "@in R+"}
  controls: {c: "@in R+"}
  poststates: {a: "@in R+"}
  parameters:
    beta: "@in (0, 1)"
    rho: "@in R++"
    R: "@in R++"
    G: "@in R++"
    live: "@in [0, 1]"
equations:
  arvl_to_dcsn_transition: m = R*k/(G*psi) + xi
  dcsn_to_cntn_transition: a = m - c
  cntn_to_dcsn_mover:
    Bellman: V = max_{c}(c^(1 - rho)/(1 - rho) + beta*live*V[>])
  dcsn_to_arvl_mover:
    Bellman: V[<] = E_{psi,xi}((G*psi)^(1 - rho)*V)

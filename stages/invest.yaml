# Put a share of savings at risk, before the return and the income are drawn together.
name: invest
symbols:
  prestate: {k: "@in R+"}
  exogenous:
    "psi, theta": "@dist LogNormal([mu_psi, mu_theta], [[sigma_psi^2, covariance], [covariance, sigma_theta^2]])"
  states: {k: "@in R+"}
  controls: {share: "@in [0, 1]"}
  poststates: {m: "@in R+"}
  parameters:
    R: "@in R++"
    mu_psi: "@in R"
    sigma_psi: "@in R+"
    mu_theta: "@in R"
    sigma_theta: "@in R+"
    correlation: "@in [-1, 1]"
equations:
  dcsn_to_cntn_transition: m = k*(share*psi + (1 - share)*R) + theta
  cntn_to_dcsn_mover:
    Bellman: V = max_{share}(E_{psi,theta}(V[>]))

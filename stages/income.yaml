# Savings earn a safe return, and a log-normal income arrives.
name: income
symbols:
  prestate: {k: "@in R+"}
  exogenous:
    theta: "@dist LogNormal(mu_theta, sigma_theta)"
  states: {k: "@in R+"}
  poststates: {m: "@in R+"}
  parameters:
    R: "@in R++"
    mu_theta: "@in R"
    sigma_theta: "@in R+"
equations:
  dcsn_to_cntn_transition: m = R*k + theta
  cntn_to_dcsn_mover:
    Bellman: V = E_{theta}(V[>])

# A worker's earnings follow an age profile, with a shock of mean 1.
name: earnings
symbols:
  prestate: {k: "@in R+"}
  exogenous:
    shock: "@dist LogNormal(-sigma^2/2, sigma)"
  states: {k: "@in R+"}
  poststates: {m: "@in R+"}
  parameters:
    R: "@in R++"
    sigma: "@in R+"
equations:
  dcsn_to_cntn_transition: m = R*k + profile[t]*shock
  cntn_to_dcsn_mover:
    Bellman: V = E_{shock}(V[>])

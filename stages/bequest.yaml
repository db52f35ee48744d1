# The warm glow of an estate. Nothing follows it.
name: bequest
symbols:
  prestate: {estate: "@in R+"}
  states: {estate: "@in R+"}
  parameters:
    glow: "@in R+"
    shift: "@in R+"
    rho: "@in R++"
equations:
  cntn_to_dcsn_mover:
    Bellman: V = glow*(estate + shift)^(1 - rho)/(1 - rho)

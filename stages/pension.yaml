# A pensioner's income is certain.
name: pension
symbols:
  prestate: {k: "@in R+"}
  states: {k: "@in R+"}
  poststates: {m: "@in R+"}
  parameters:
    R: "@in R++"
    benefit: "@in R+"
equations:
  dcsn_to_cntn_transition: m = R*k + benefit
  cntn_to_dcsn_mover:
    Bellman: V = V[>]

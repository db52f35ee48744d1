# Divide time between paid work and learning, as in Ben-Porath (1967).
name: learning
symbols:
  prestate: {h: "@in R+"}
  states: {h: "@in R+"}
  controls: {study: "@in [0, 1]"}
  poststates: {h_next: "@in R+"}
  parameters:
    r: "@in (-1, inf)"
    delta: "@in [0, 1]"
    ability: "@in R+"
    alpha: "@in (0, 1)"
    wage: "@in R+"
equations:
  dcsn_to_cntn_transition: h_next = (1 - delta)*h + ability*(study*h)^alpha
  cntn_to_dcsn_mover:
    Bellman: V = max_{study}(wage*h*(1 - study) + V[>]/(1 + r))

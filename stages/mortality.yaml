# Nature decides who lives on.
name: mortality
kind: branching
branch_control: nature
symbols:
  prestate: {a: "@in R+"}
  states: {a: "@in R+"}
  poststates:
    live: {a: "@in R+"}
    die: {estate: "@in R+"}
  parameters:
    survival: "@in [0, 1]"
equations:
  dcsn_to_cntn_transition:
    die: estate = a
  cntn_to_dcsn_mover:
    Bellman: V = survival[t]*V[>][live] + (1 - survival[t])*V[>][die]

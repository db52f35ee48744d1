# Work at a cost in utility, or retire for good.
name: labour_mkt_decision
kind: branching
branch_control: agent
symbols:
  prestate: {a: "@in R+"}
  states: {a: "@in R+"}
  controls: {d: "@in {work, retire}"}
  poststates:
    work: {a: "@in R+"}
    retire: {a_ret: "@in R+"}
  parameters:
    delta: "@in R+"
equations:
  dcsn_to_cntn_transition:
    retire: a_ret = a
  cntn_to_dcsn_mover:
    Bellman: V = max_{d}(V[>][work] - delta, V[>][retire])

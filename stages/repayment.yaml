# A government sees its income, and repays or defaults. Lenders price its bonds before that income is known.
name: repayment
kind: branching
branch_control: agent
symbols:
  spaces:
    Incomes: "@def {0, ..., n_y - 1}"
  prestate: {b: "@in bonds", y_pre: "@in Incomes"}
  exogenous:
    y: ["@in Incomes", "@dist DiscreteMarkov(Pi)"]
  states: {b: "@in bonds", y: "@in Incomes"}
  controls: {d: "@in {repay, default}"}
  poststates:
    repay: {due: "@in bonds", y: "@in Incomes"}
    default: {y_out: "@in Incomes"}
equations:
  dcsn_to_cntn_transition:
    repay: due = b
    default: y_out = y
  cntn_to_dcsn_mover:
    Bellman: V = max_{d}(V[>][repay], V[>][default])
  dcsn_to_arvl_mover:
    Bellman: |
      V[<] = E_{y|y_pre}(V)
      Q[<] = E_{y|y_pre}(d == repay)/(1 + r)

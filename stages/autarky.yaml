# In default, consume a capped output, and perhaps return to the market with no debt.
name: autarky
kind: branching
branch_control: nature
symbols:
  spaces:
    Incomes: "@def {0, ..., n_y - 1}"
  prestate: {y_out: "@in Incomes"}
  states: {y_out: "@in Incomes"}
  poststates:
    back: {b_next: "@in bonds", y: "@in Incomes"}
    out: {y_last: "@in Incomes"}
  parameters:
    reentry: "@in [0, 1]"
equations:
  dcsn_to_cntn_transition:
    back: |
      b_next = 0
      y = y_out
    out: y_last = y_out
  cntn_to_dcsn_mover:
    Bellman: |
      c = min(output[y_out], cap)
      V = c^(1 - rho)/(1 - rho) + beta*(reentry*V[>][back] + (1 - reentry)*V[>][out])

# Choose next period's bonds, which are negative for a debt, at the price that lenders ask for that amount.
name: bond_issue
symbols:
  spaces:
    Incomes: "@def {0, ..., n_y - 1}"
  prestate: {due: "@in bonds", y: "@in Incomes"}
  states: {due: "@in bonds", y: "@in Incomes"}
  controls: {b_next: "@in bonds"}
  poststates: {b_next: "@in bonds", y: "@in Incomes"}
  parameters:
    beta: "@in (0, 1)"
equations:
  cntn_to_dcsn_mover:
    Bellman: |
      c = output[y] + due - Q[>]*b_next
      V = max_{b_next}(c^(1 - rho)/(1 - rho) + beta*V[>])

# A firm sees its productivity, hires, pays a fixed cost, and stays or leaves for good.
name: incumbent
kind: branching
branch_control: agent
symbols:
  spaces:
    Levels: "@def {0, ..., n_z - 1}"
  prestate: {z_pre: "@in Levels"}
  exogenous:
    z: ["@in Levels", "@dist DiscreteMarkov(Pi)"]
  states: {z: "@in Levels"}
  controls: {labour: "@in R+", d: "@in {stay, exit}"}
  poststates:
    stay: {z: "@in Levels"}
    exit: {}
  parameters:
    beta: "@in (0, 1)"
    alpha: "@in (0, 1)"
equations:
  cntn_to_dcsn_mover:
    Bellman: |
      profit = price*productivity[z]*labour^alpha - labour - fixed_cost
      V = max_{labour, d}(profit + beta*V[>][stay], profit)
  dcsn_to_arvl_mover:
    Bellman: V[<] = E_{z|z_pre}(V)

# Pay for preventive care or not, and then learn this year's health and its bills. Welfare tops cash up to a floor.
name: care
symbols:
  spaces:
    Health: "@def {sick, well}"
  prestate: {k: "@in R+", h_pre: "@in Health"}
  exogenous:
    h: ["@in Health", "@dist Bernoulli(recovery[h_pre] + effect*visit)"]
    bill: "@dist LogNormal(bill_mean[h], bill_sd[h], n=n_bill, rule=tails)"
  states: {k: "@in R+", h_pre: "@in Health"}
  controls: {visit: "@in {0, 1}"}
  poststates: {m: "@in R+", h: "@in Health"}
equations:
  dcsn_to_cntn_transition: m = max(R*k + income - fee*visit - bill, floor_cash)
  cntn_to_dcsn_mover:
    Bellman: V = max_{visit}(E_{h, bill}(V[>]))

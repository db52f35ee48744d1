# Draw a wage offer, and take it or wait.
name: job_offer
kind: branching
branch_control: agent
symbols:
  spaces:
    Offers: "@def {0, ..., n_w - 1}"
  prestate: {searching: "@in {1}"}
  exogenous:
    offer: ["@in Offers", "@dist Discrete(linspace(0, n_w - 1, n_w), offer_probs)"]
  states: {offer: "@in Offers"}
  controls: {d: "@in {accept, wait}"}
  poststates:
    accept: {job: "@in Offers"}
    wait: {searching: "@in {1}"}
  parameters:
    beta: "@in (0, 1)"
    benefit: "@in R+"
equations:
  dcsn_to_cntn_transition:
    accept: job = offer
    wait: searching = 1
  cntn_to_dcsn_mover:
    Bellman: V = max_{d}(V[>][accept], benefit + beta*V[>][wait])
  dcsn_to_arvl_mover:
    Bellman: V[<] = E_{offer}(V)

# Earn the wage; then the job may end.
name: employment
kind: branching
branch_control: nature
symbols:
  spaces:
    Offers: "@def {0, ..., n_w - 1}"
  prestate: {job: "@in Offers"}
  states: {job: "@in Offers"}
  poststates:
    stay: {job: "@in Offers"}
    lose: {searching: "@in {1}"}
  parameters:
    beta: "@in (0, 1)"
    separation: "@in [0, 1]"
equations:
  dcsn_to_cntn_transition:
    lose: searching = 1
  cntn_to_dcsn_mover:
    Bellman: V = wages[job] + beta*((1 - separation)*V[>][stay] + separation*V[>][lose])

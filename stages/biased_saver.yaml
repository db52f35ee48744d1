# Each self discounts the whole future by `bias`, and foresees that later selves will do the same.
name: biased_saver
symbols:
  prestate: {k: "@in R+"}
  exogenous:
    shock: "@dist LogNormal(-sigma^2/2, sigma, n=15, rule=equiprobable)"
  states: {m: "@in R+"}
  controls: {c: "@in R+"}
  poststates: {a: "@in R+"}
  parameters:
    beta: "@in (0, 1]"
    bias: "@in R++"
equations:
  arvl_to_dcsn_transition: m = R*k + profile[t]*shock
  dcsn_to_cntn_transition: a = m - c
  cntn_to_dcsn_mover:
    Bellman: |
      u = c^(1 - rho)/(1 - rho)
      c = argmax_{c}(u + bias*beta*V[>])
      V = u + beta*V[>]
  dcsn_to_arvl_mover:
    Bellman: V[<] = E_{shock}(V)

name: job_search
description: McCall's search for a wage, with job loss; finite states only
stages: [job_offer, employment]
horizon: infinite
calibration:
  beta: 0.95
  benefit: 25.0
  separation: 0.05
  n_w: 51
  wages: linspace(10, 60, n_w)
  offer_probs: ones(n_w)/n_w

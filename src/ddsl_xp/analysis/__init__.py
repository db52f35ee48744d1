"""What is built on solutions and populations: equilibria, transitions, Jacobians, sweeps and estimation."""

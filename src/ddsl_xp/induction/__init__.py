"""The choice of methods, and backward induction over finite and infinite horizons."""

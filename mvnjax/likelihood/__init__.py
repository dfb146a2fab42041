"""The likelihood: its kernel, its pass over the data, and the objective that solvers see."""

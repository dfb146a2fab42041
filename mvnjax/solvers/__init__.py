"""The solver interface, one file per solver, and the loops that drive them."""

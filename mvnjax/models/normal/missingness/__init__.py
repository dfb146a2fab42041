"""Which cells are missing, and whether at random."""

"""Pattern blocks, small-matrix kernels and the likelihood. Arrays only: no frames or names."""

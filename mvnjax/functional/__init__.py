"""The JAX verbs: pure functions for `jit`, `vmap` and `grad`."""

"""Clinical trials: the mixed model for repeated measures, and reference-based imputation on top of it."""

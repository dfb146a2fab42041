"""Standard errors, Little's test, pattern analysis, imputation and classification."""

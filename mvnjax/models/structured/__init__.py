"""Models of the mean and covariance: `fit_model` for any function, and `sem` for paths and factors."""

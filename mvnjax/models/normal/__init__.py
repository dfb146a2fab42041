"""One table with a free mean and covariance: `mlest`, its classes, tests and imputations."""

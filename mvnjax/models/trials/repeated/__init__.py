"""Repeated measures: a regression for the mean, a structure for the covariance, and small-sample tests."""

"""`fit_rolling`: a fit for each window of a table's rows."""

"""Fitting any model on the host: the driver, the record of an estimate, and its warnings."""

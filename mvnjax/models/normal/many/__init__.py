"""`mlest_batch`: the whole analysis of many tables at once."""

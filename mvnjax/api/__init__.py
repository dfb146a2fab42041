"""The functions that users call, and the results they get."""

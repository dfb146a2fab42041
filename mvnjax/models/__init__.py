"""The subjects, each with its mathematics, verbs and results."""

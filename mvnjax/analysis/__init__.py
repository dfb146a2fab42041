"""The statistician's verbs: they check, choose an engine, and explain."""

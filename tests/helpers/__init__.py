"""What several test files share: oracles, tables, fixtures and the list of models. No test imports another."""

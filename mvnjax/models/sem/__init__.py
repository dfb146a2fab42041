"""Factor, path and growth models in lavaan's syntax: `sem`."""

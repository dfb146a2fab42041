"""Users' tables: arrays, frames and files, and the checks on them. Nothing here imports JAX."""

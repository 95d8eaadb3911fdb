"""A config's model, its forcing, and its runs without observations."""

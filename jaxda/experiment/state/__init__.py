"""A config's state: its fields, their grid and levels, and its value at step 0."""

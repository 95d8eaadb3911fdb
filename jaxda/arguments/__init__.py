"""What users pass in: the layout of a state, and checks of settings and memory. Not public."""

"""A config's observations: read or simulated, screened, and packed into slots."""

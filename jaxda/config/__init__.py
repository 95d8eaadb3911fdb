"""From a config's text to validated settings. Nothing here imports JAX. Not public."""

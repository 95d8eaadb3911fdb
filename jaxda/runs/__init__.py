"""A run in chunks: its devices and hosts, its folder, and its restart. Not public."""

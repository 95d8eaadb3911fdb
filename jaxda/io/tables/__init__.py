"""Reading reports: text tables, IODA and DART."""

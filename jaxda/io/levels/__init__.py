"""Vertical coordinates: those of fields, those of reports, and how the two are matched."""

"""What a run leaves: its files, summary and report. Not public."""

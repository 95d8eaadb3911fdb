"""The command line: a file for each command, and the terminal. Not public."""

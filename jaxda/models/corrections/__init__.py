"""Learned corrections that are built from a state's description, and scaled by data."""

"""Runs a controller against its plant."""

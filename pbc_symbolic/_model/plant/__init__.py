"""Reads the parts of a plant, in each of the ways in which one may be entered."""

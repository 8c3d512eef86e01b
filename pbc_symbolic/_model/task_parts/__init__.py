"""Reads the parts of a task: its starts, its limits and its costs."""

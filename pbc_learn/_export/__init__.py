"""Takes a controller out of Python."""

"""Removable singularities, such as that of sin(q)/q. Start at `removal.py`."""

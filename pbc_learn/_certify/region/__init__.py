"""The region that no motion leaves: its box and its level."""

"""Proved regions of attraction."""

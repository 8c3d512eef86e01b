"""Finds the equilibrium that some of the states, velocities and definitions fix."""

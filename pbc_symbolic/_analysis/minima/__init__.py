"""Whether an energy has a strict minimum at the equilibrium."""

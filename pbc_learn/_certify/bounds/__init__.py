"""Rigorous bounds on cells of states, and the branch and bound that refines them."""

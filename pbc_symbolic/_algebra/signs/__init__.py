"""Proofs that an expression or a matrix keeps its sign on the domain."""

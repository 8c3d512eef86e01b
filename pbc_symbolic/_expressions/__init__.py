"""A user's text and numbers as checked sympy expressions, and back."""

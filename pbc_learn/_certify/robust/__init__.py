"""The verdict `robust`, and the bound on the resting error."""

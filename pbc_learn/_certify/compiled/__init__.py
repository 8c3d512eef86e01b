"""The proofs in C: bounds in affine arithmetic, the validated integration, and the shell."""

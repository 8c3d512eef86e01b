"""The derivation for a plant, and the verification of a design."""

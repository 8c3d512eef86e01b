"""The proof for a regional law: H_d falls on a whole ellipsoid, except at the target."""

"""Robots: from a URDF to a tree of bodies, and its dynamics by recursion."""

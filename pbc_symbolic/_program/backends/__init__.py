"""What runs a program: numpy, torch, C and intervals."""

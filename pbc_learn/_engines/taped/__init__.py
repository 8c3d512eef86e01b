"""Gradients in torch from the program's own adjoint, without autograd's graph."""

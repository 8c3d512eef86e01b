"""The controller: a passive law for any weights, as a program and as a torch module."""

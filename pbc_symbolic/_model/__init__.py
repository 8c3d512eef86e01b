"""What the user enters: systems, designs and tasks, from sympy or from a file."""

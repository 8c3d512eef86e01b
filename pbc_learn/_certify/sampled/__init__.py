"""The verdict `sampled` on the linearisation of a digital loop, and its margins."""

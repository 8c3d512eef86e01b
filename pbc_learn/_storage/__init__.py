"""What is kept on disk, and how it is written without harming what is there. It needs no torch."""

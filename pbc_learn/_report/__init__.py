"""The pictures of a training, and its standalone report."""

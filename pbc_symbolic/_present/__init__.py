"""Results as text, JSON, LaTeX and notebook mathematics."""

"""The states and their domain, and rigorous values on it: at points and on boxes."""

"""Exact algebra on a domain: zero tests, ranks and signs, within a time budget."""

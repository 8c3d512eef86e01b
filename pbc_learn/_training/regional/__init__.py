"""The stages of the regional route."""

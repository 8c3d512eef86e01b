"""The stages of the closed-form route."""

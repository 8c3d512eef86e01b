"""The regional route: a law for any plant whose linearisation is stabilisable."""

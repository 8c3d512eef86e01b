"""One motion, played beside its energies. Python draws every frame; a script only shows them."""

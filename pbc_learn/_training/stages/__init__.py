"""The stages of a training, which `pipeline` runs in order."""

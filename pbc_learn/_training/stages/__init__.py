"""The stages that both routes share."""

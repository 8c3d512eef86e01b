"""Where a loop comes to rest when its plant is not the nominal one, and its slopes there."""

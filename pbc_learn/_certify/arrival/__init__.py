"""The verdict `arrives`: every start is carried into the region, within its limits."""

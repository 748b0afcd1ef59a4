"""From `Measurements` to thresholds and bounds. Internal: the public names are in `lightning_compass`."""

"""From scores to thresholds. Internal: the public names are in `lightning_compass`."""

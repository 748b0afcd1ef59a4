"""From logits or a mask to a number. Internal: the public names are in `lightning_compass`."""

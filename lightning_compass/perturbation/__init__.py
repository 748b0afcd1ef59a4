"""Tapping a layer and shifting it. Internal: the public names are in `lightning_compass`."""

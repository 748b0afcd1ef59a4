"""The checks that the promise still holds. Internal."""

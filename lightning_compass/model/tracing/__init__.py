"""Running and reading the user's code, as a guest. Internal."""

"""The checks of a module and its data that need no trace of a step. Internal."""

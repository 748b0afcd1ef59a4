"""Keeping the callback's own runs of the user's code from changing any file, and leaving all other code free."""

"""Saved predictions, labels and tables as a source of cases. Internal."""

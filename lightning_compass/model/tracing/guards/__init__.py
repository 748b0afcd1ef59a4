"""The checks that read the trace of a step. Internal."""

"""One HTML page about a calibration and its cases. Internal."""

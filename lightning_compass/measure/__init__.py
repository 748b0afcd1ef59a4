"""From a prediction and its truth to `Measurements`: estimates, spreads, responses and outlines. Internal."""

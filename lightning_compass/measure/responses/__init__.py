"""How a metric responds to a shift of the scores: the spreads of `linear`, and the paper's curves. Internal."""

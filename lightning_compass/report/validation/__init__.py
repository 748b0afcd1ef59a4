"""What a test says about the intervals and the estimates, in the terms that a paper reports."""

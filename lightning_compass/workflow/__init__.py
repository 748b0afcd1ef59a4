"""The user's verbs over plain batches: fit, calibrate, predict and adapt; the state and its guards. Internal."""

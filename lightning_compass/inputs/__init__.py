"""Reading batches, outputs, masks, spacing and the identity of cases. Internal."""

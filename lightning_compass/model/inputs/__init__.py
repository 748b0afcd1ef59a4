"""Reading a loader's batches: their images, masks, spacing and identity, and a step's outputs. Internal."""

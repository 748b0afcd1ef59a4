"""Reading true masks and measured numbers, and measuring the masks. Internal."""

"""What the callback needs to live inside a Trainer. Internal."""

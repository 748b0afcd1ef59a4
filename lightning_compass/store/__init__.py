"""What is learned, its stored form, its checks and its migrations. Internal."""

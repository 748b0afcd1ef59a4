"""Cases that a user gives as arrays, or that lie in files, on their way to being measured. Internal."""

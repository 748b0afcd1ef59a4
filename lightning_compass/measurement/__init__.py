"""From predictions to a few numbers a row, and from rows to cases. Internal."""

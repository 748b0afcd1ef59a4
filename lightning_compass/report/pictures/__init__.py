"""The report's pictures: which cases get one, the slice that is kept of each, and its drawing."""

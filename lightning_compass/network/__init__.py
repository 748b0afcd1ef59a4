"""Watching, tapping and replaying any module. Internal."""

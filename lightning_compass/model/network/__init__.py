"""Watching, tapping, shifting and replaying a layer of any module, and its Jacobians. Internal."""

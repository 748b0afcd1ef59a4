"""A reader for each image format, built on the library that was made for it. Internal.

Every reader gives a `Scan` whose axes are in nibabel's order (x, y, z), and whose affine leads to RAS in millimetres.
"""

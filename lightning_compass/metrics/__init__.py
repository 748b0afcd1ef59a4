"""Turning a mask into a number. Internal: the public names are in `lightning_compass`.

- `base.py` says what every metric provides. `structure.py` adds classes and units, and `boxed.py` measuring in a box.
- Each built-in metric has a module of its own name, such as `diameter.py`. `boundary.py` is the shortest model for a
  new one.
- `region.py` says which pixels belong to a structure, `maps.py` holds logits or labels, and `grid.py` the pixels' size.
- `boxes.py`, `counting.py` and `tally.py` make the counting quick on large scans.
- `lesions.py` and `outline.py` are the two requests that are no metrics.
"""

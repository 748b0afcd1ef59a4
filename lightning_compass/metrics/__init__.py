"""Turning a mask into a number. Internal: the public names are in `lightning_compass`.

- `base.py` says what every metric provides. `structure.py` adds classes and units, and `boxed.py` measuring in a box.
- `size.py` has `Area` and `Volume`, and `boundary.py` has `Perimeter` and `Surface`, which are the shortest models for
  a new metric. The others are in `diameter.py`, `count.py`, `intensity.py`, `ratio.py`, `dice.py`, `custom.py` and
  `derived.py`.
- `floors.py` has the error to expect of a mask from its boundary.
- `region.py` says which pixels belong to a structure, `maps.py` holds logits or labels, and `grid.py` the pixels' size.
- `boxes.py`, `counting.py` and `tally.py` make the counting quick on large scans.
- `lesions.py` and `outline.py` are the two requests that are no metrics.
"""

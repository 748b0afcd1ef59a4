"""The report's pictures of the few cases that a reader should look at.

- ``choice.py``: which cases get one.
- ``gallery.py``: keeping the best so far while the cases stream past.
- ``snapshot.py``: the part of one slice that is kept of each.
- ``drawing.py``: a snapshot as SVG.
"""

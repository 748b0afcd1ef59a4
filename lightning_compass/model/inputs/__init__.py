"""Reading a loader's batches, which come in every shape that users can think of. Internal.

- ``trees.py``: walking nested tuples, dicts and dataclasses. Everything here builds on it.
- ``batches.py``: `Batch`, which finds the image, the true mask and named fields.
- ``stated.py``: `StatedBatch`, the same under ``segment=``, where no image is looked for.
- ``outputs.py``: the masks and logits in what a step or a network returns.
- ``images.py``: the image for metrics that read intensities.
- ``spacing.py``: millimetres per pixel. It reads MONAI's and TorchIO's affines through ``affines.py``, which asks
  ``file_units.py`` whether the file really stated them.
- ``identity.py``: the hashes by which a row is recognised. ``recognition.py`` makes them under ``segment=``.
"""

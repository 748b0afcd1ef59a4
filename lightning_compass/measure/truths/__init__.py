"""Reading true masks and measured numbers, and measuring the masks. Internal.

People store masks in many ways: as 0 and 1 or 0 and 255, as labels, one-hot, or as a JPEG with grey edges. A wrong
truth makes a wrong interval that nothing later can notice, so what is ambiguous is refused. In reading order:

- ``truth.py``: `Truth`, the record of a metric's true values, and how true masks are measured.
- ``reader.py``: `TruthReader`, which takes the truths of a batch as arrays.
- ``masks.py``: reading one mask, and the meaning of its channels.
- ``mask_values.py``: the meaning of the values within one channel.
- ``mask_encoding.py``: checking that all masks of a data set are stored in one way.
- ``overlap.py``: the overlap of a true mask with the predicted one, for Dice scores.

Truths that have a geometry of their own are handled by ``measure/given/true_scans.py``.
"""

"""Measuring cases that the user gives as arrays or as files, one case at a time. Internal.

A case passes through the first three modules in order, and from there to ``measure/one_prediction.py``:

1. ``cases.py`` pairs each prediction with its truth and its row of the table, as a `GivenCase`.
2. ``measurer.py`` measures each `GivenCase`, and collects the results into `Measurements`.
3. ``parts.py`` reads the case for it, and presents each of its masks as a `PredictedPart`.

The other modules serve those:

- ``table.py`` finds a case's row in the user's table.
- ``row_fields.py`` fills in the fields of a case's `Rows` that are not measured: its names, cells and identity.
- ``arrays.py`` checks the arrays of a `Prediction` in memory.
- ``saved.py`` states what is asked of a case in files. The package ``files`` implements it.
- ``scans.py`` holds pixels together with their geometry, and ``grids.py`` lays one scan over another.
- ``true_scans.py`` measures true masks that have a geometry of their own.
"""

"""Telling users of a calibration and its cases: in logged values, printed summaries, tables and an HTML page. Internal.

No interval is computed here. ``latest.py`` keeps the results of the latest test and prediction, and the rest shows
them.

- ``logged.py``: the values that are logged, and that `Calibrator.test` returns.
- ``summary.py`` and ``lesions.py``: the printed summary of a calibration.
- ``validation/``: what a test says, as figures, sentences and a paragraph for a paper.
- ``thresholds.py``: verdicts against a clinical threshold.
- ``interval_table.py`` and ``lesion_tables.py``: the tables, which ``table_files.py`` writes safely.
- ``page.py``: the HTML report, with its parts in ``sections/`` and its pictures in ``pictures/``.
- ``evaluation.py``: the public torchmetrics.
- ``numbers.py``: how all of these write a number.
"""

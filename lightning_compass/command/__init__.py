"""The command ``lightning-compass``, which gives intervals for saved masks. Internal.

- `main.py` is the entry point, `arguments.py` has the flags, and `messages.py` prints warnings and errors.
- `calibrate.py`, `testing.py` and `predict.py` are the three commands. Each checks its `outputs.py`, reads its inputs,
  and hands them to the `Calibrator` of `folder_calibrator.py`, which may use several `workers.py`.
- The inputs are the predictions (`inputs.py`), the truths (`labels.py`), and what else is known of each case
  (`columns.py`, `patients.py`).
- `recipe.py`, `structures.py` and `lesions.py` work out what to measure, and `pictures.py` serves the report.
"""

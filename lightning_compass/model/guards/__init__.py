"""The checks of a module and its data that need no trace of a step. Internal.

- `same_model.py` runs the checks of a test or a prediction, with `weights.py`, `fold_networks.py` and
  `same_pipeline.py`.
- `modes.py` refuses layers that make a result depend on its batch or on chance.
- `leakage.py` notices training cases among the calibration's.
- `preparation.py` notices images that were normalised differently.
"""

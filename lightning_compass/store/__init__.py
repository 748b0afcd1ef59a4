"""What a calibration learns, and how it is stored and read back. Internal.

- `state.py` has `State`, whose fields are the stored format. `recipe.py`, `folder.py`, `behaviour.py` and `ranking.py`
  have parts of it.
- `stored.py` turns a state into plain values and back, with the encoding and the file of `storage.py`.
- On the way back, `migration.py` brings older formats up to date, and `checks.py` refuses nonsense.
- `rebuilding.py` recovers a `Calibrator`'s arguments from a state.
"""

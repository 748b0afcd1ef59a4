"""All that knows Lightning: the callback, and what it needs to live inside a Trainer. Internal.

- `callback.py` has the public class, whose hooks only pass things on. `callback_calibrator.py` is its `Calibrator`.
- `loops.py` is its part in ``validate``, ``test`` and ``predict``, with `step_wrapper.py` around the user's step.
  `fit_watch.py` and `first_batches.py` are its part in ``fit``.
- Those use `setup_checks.py`, `calibration_file.py`, `attaching.py` (intervals on a step's output), `logs.py`,
  `hosting.py` (a Trainer's services for our own runs) and `patch.py`.
- `standalone_methods.py` and `standalone_loop.py` do the same work with no Trainer.
- `ranks.py`, `handoff.py` and `devices.py` deal with processes and devices.
- `writer.py` is the second public callback.
"""

import importlib
import sys

_LIGHTNING_PACKAGES = ("pytorch_lightning", "lightning.pytorch")


def _import_both_lightnings() -> None:
    """Import both Lightning packages, since the callback serves either, and leave logging with the user's.

    The two share one logger in ``lightning_utilities``, and whichever is imported later takes it. If the user has
    imported one already, our import of the other must not redirect their messages.
    """
    settings = {}
    if any(name in sys.modules for name in _LIGHTNING_PACKAGES):
        rank_zero = sys.modules["lightning_utilities.core.rank_zero"]
        settings = {name: getattr(rank_zero, name) for name in ("log", "rank_zero_deprecation_category")}
    for name in _LIGHTNING_PACKAGES:
        importlib.import_module(name)
    for name, value in settings.items():
        setattr(rank_zero, name, value)


_import_both_lightnings()

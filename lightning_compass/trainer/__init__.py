"""What the callback needs to live inside a Trainer. Internal."""

import importlib
import sys


def _import_both_lightnings() -> None:
    """The two packages share one logger, and the later import takes it. It must stay with the one the user chose."""
    names = ("pytorch_lightning", "lightning.pytorch")
    shared = sys.modules["lightning_utilities.core.rank_zero"] if sys.modules.keys() & names else None
    kept = {name: getattr(shared, name) for name in ("log", "rank_zero_deprecation_category") if shared}
    for name in names:
        importlib.import_module(name)
    for name, value in kept.items():
        setattr(shared, name, value)


_import_both_lightnings()

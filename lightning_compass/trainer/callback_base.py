"""A base class that the Trainers of both Lightning packages accept."""

import lightning.pytorch
import pytorch_lightning


class Callback(lightning.pytorch.Callback, pytorch_lightning.Callback):  # type: ignore[misc]
    """``lightning`` installs ``pytorch_lightning`` too, as a copy whose classes are unrelated to its own."""

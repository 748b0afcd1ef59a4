"""Letting users ask for an inner and an outer mask. `measure/outlines.py` draws them."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

from lightning_compass.metrics.region import Region

OUTLINE = "outline"
"""Its key in a prediction, in the logs and in what ``target=`` returns."""


@dataclass(frozen=True)
class Outline:
    """The argument ``outline``: two masks for each new case, one within the predicted mask and one around it.

    Each holds with probability ``1 - alpha``, and a pair for ``alpha`` gives the inner mask the first rate. Groups,
    weights and folds work as for a metric, but a joint promise does not join them. A pixel that ``ignore_index`` marks
    is neither true nor false. A callback with no ``outline`` may load such a calibration, and then pays nothing for it.

    Args:
        classes: The class to outline, or several for their union. By default it is all but the background. The
            ``activation`` and ``ignore_index`` are the first metric's.
        tolerance: The outer mask may miss this share of the true pixels, and the inner may hold false pixels up to
            this share of the true size.

    Examples:
        >>> from lightning_compass import Calibrator
        >>> calibrator = Calibrator(outline=Outline(classes=(1, 2), tolerance=0.05))
    """

    classes: int | Sequence[int] | None = None
    tolerance: float = 0.05

    def __post_init__(self) -> None:
        if not isinstance(self.tolerance, Real) or not 0 <= self.tolerance < 1:
            raise ValueError(f"tolerance={self.tolerance!r} must be a share from 0 to under 1, such as 0.05 for 5%.")
        object.__setattr__(self, "classes", Region.of(self.classes, "softmax", None).classes)
        object.__setattr__(self, "tolerance", float(self.tolerance))

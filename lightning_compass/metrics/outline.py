"""The request for an inner and an outer mask."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

from lightning_compass.metrics.region import Region

OUTLINE = "outline"
"""Its key in a prediction, in the logs and in what ``target=`` returns."""


@dataclass(frozen=True)
class Outline:
    """Two masks for each new case, nested around the step's own. Each holds with probability ``1 - alpha``.

    Args:
        classes: The channel to outline, or several for their union. By default, all but the background. The
            ``activation`` and ``ignore_index`` are the first metric's.
        tolerance: The outer mask may miss this share of the true pixels, and the inner may hold false pixels up to
            this share of the true size.

    >>> Outline(classes=[2, 1]).classes
    (1, 2)
    """

    classes: int | Sequence[int] | None = None
    tolerance: float = 0.05

    def __post_init__(self) -> None:
        if not isinstance(self.tolerance, Real) or not 0 <= self.tolerance < 1:
            raise ValueError(f"tolerance={self.tolerance!r} must be a share from 0 to under 1, such as 0.05 for 5%.")
        object.__setattr__(self, "classes", Region.of(self.classes, "softmax", None).classes)
        object.__setattr__(self, "tolerance", float(self.tolerance))

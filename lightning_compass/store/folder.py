"""What the command line measures in a folder. It is stored with a calibration, as a step's `Recipe` is."""

from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace
from typing import Any

from lightning_compass.conformal.quantiles import Alpha
from lightning_compass.metrics.boundary import Perimeter, Surface
from lightning_compass.metrics.count import Count
from lightning_compass.metrics.diameter import Diameter
from lightning_compass.metrics.intensity import Intensity
from lightning_compass.metrics.outline import Outline
from lightning_compass.metrics.size import Area, Volume
from lightning_compass.settings import Settings

MEASURES: dict[str, tuple[Any, str | None]] = {
    "volume": (Volume, "mL"),
    "area": (Area, "mm2"),
    "diameter": (Diameter, "mm"),
    "diameter-in-plane": (partial(Diameter, in_plane=True), "mm"),
    "perimeter": (Perimeter, "mm"),
    "surface": (Surface, "mm2"),
    "count": (Count, None),
    "intensity": (Intensity, None),
    **{f"intensity-{each}": (partial(Intensity, statistic=each), None) for each in ("median", "max", "sum")},
}
"""Each one's metric, and its unit where the files state a spacing."""


Structures = dict[str, list[int]]
"""A region is the voxels with any of its labels."""


@dataclass(frozen=True)
class LabelTable:
    """``has_regions`` says that the network may have a sigmoid channel for each structure, in their order.

    ``is_reoriented`` says that nnU-Net's reader turns the scans to RAS.
    """

    structures: Structures
    ignored: int | None = None
    has_regions: bool = False
    ending: str = ""
    is_in_header: bool = False
    is_reoriented: bool = False

    @property
    def labels(self) -> set[int]:
        return {label for labels in self.structures.values() for label in labels}


@dataclass(frozen=True)
class FolderRecipe:
    """
    Attributes:
        structures: Each one's labels; none if it has a file of its own.
        table: All that the predictions' label maps may hold, if they said.
        has_names: The predictions named them.
        has_every_label: The user did not pick some of them.
        is_physical: The files state a spacing.
        has_scores: Saved probabilities give the spreads.
        images: The folder of the scans.
        tolerance: That of each structure's outline, if they have one.
        has_met_1_mm: Some calibration case had the spacing that also stands for none.
        has_patients: A patient may have several scans.
    """

    structures: dict[str, list[int]]
    table: LabelTable | None
    has_names: bool
    has_every_label: bool
    measures: list[str]
    dims: int
    is_physical: bool
    has_scores: bool
    images: str | None = None
    tolerance: float | None = None
    has_met_1_mm: bool = False
    has_patients: bool = False

    @property
    def reads_images(self) -> bool:
        return any(each.startswith("intensity") for each in self.measures)

    def metric_names(self, structure: str) -> dict[str, str]:
        """By measure. They become logged keys elsewhere, so they have no slash."""
        name = structure.replace("/", "_")
        return {each: name if len(self.measures) == 1 else f"{name}_{each}" for each in self.measures}

    def settings(self, alpha: Alpha) -> Settings:
        metrics = {}
        for structure, labels in self.structures.items():
            for measure, name in self.metric_names(structure).items():
                make, unit = MEASURES[measure]
                metrics[name] = make(labels or 1, **({"unit": unit} if unit and self.is_physical else {}))
        unused = dict.fromkeys(("layer", "forward", "target", "guarantee", "shift", "inferer", "case", "output"))
        given = SimpleNamespace(metric=metrics, alpha=alpha, response="linear", n_components=1, outline=None, **unused)
        return replace(Settings.of(given), outline=None if self.tolerance is None else Outline(None, self.tolerance))

    def describe(self) -> str:
        spreads = ", with spreads from their probabilities" * self.has_scores
        pixels = f"; the files state no spacing, so sizes count {'voxels' if self.dims == 3 else 'pixels'}"
        return f"the {' and '.join(self.measures)} of the saved masks{spreads}{pixels * (not self.is_physical)}"

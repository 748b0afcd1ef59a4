"""Recording what the command measured in a folder, so that ``test`` and ``predict`` measure the same.

The command's ``--help`` reads this module, so it imports nothing that is slow to load.
"""

from dataclasses import dataclass, field

MEASURES = (
    "volume",
    "area",
    "diameter",
    "diameter-in-plane",
    "perimeter",
    "surface",
    "count",
    "intensity",
    "intensity-median",
    "intensity-max",
    "intensity-sum",
    "dice",
)
MAX_OUTLINED_STRUCTURES = 8
"""Outlines take longer than all else, so by default they are learned only for up to this many structures."""
_KEYS_OF_LESIONS = ("lesions", "missed_lesions")
"""Those of `metrics/lesions.py`, which is slow to import."""

Structures = dict[str, list[int]]
"""Each structure's name and its labels. The structure is the voxels with any of them."""


@dataclass(frozen=True)
class LabelTable:
    """What a data set says of its labels, as in nnU-Net's ``dataset.json``.

    Attributes:
        structures: The structures that it names.
        ignored: The label of the voxels that nobody labelled, if there is one.
        has_regions: The network may have a sigmoid channel for each structure, in their order.
        ending: That of its files.
        is_in_header: Each file has a table of its own, and may number the structures in its own way.
        is_reoriented: nnU-Net's reader turns the scans to RAS.
    """

    structures: Structures
    ignored: int | None = None
    has_regions: bool = False
    ending: str = ""
    is_in_header: bool = False
    is_reoriented: bool = False

    @property
    def labels(self) -> set[int]:
        """Every label of any structure."""
        return set().union(*self.structures.values())


@dataclass(frozen=True)
class FolderRecipe:
    """What the command measured in the calibration's folders, and what their files were like.

    Attributes:
        structures: Each one's labels; none if it has a file of its own, or is made of every label.
        table: All that the predictions' label maps may hold, if they said.
        has_names: The predictions named them.
        has_every_label: The user did not pick some of them.
        measures: The words of ``--measure``, each of which is one of `MEASURES`.
        dims: 2 for pictures and 3 for volumes.
        is_physical: The files state a spacing.
        has_logits: Saved probabilities give the spreads.
        images: The folder of the scans.
        tolerance: That of each structure's outline, if they have one.
        has_met_1_mm: Some calibration case had the spacing that also stands for none.
        has_patients: A patient may have several scans.
        true_labels: The structures' numbers in the true masks, where the user stated them.
        unions: The named structures that the user joined into each.
        of_any_label: The structures that are made of every label.
        of_objects: Those among them in which each number is one object.
        seen_labels: All that the calibration's masks held, if nothing names them.
        truth_columns: The words of ``--truth``.
        found_truth_column: The heading that gave the only metric its truths. A test takes it wherever its table has it.
        patient_codes: Hashes of the ids that ``--patients`` gave, so that a test knows other scans of those patients.
        lesion_min_size: The least size of a lesion, if each gets an interval. There is then one structure.
    """

    structures: dict[str, list[int]]
    table: LabelTable | None
    has_names: bool
    has_every_label: bool
    measures: list[str]
    dims: int
    is_physical: bool
    has_logits: bool
    images: str | None = None
    tolerance: float | None = None
    has_met_1_mm: bool = False
    has_patients: bool = False
    true_labels: Structures = field(default_factory=dict)
    unions: dict[str, list[str]] = field(default_factory=dict)
    of_any_label: list[str] = field(default_factory=list)
    of_objects: list[str] = field(default_factory=list)
    seen_labels: list[int] | None = None
    truth_columns: list[str] = field(default_factory=list)
    found_truth_column: str | None = None
    patient_codes: list[int] = field(default_factory=list)
    lesion_min_size: str | None = None

    @property
    def reads_images(self) -> bool:
        return any(measure.startswith("intensity") for measure in self.measures)

    def labels_of(self, structure: str) -> list[int]:
        """Return a structure's labels in a plain label map. None at all stand for every label but the background."""
        if structure in self.of_any_label:
            return []
        return self.structures[structure] or [1]

    def metric_names(self, structure: str) -> dict[str, str]:
        """Return the name of a structure's metric for each measure. They become logged keys, so they have no slash."""
        name = structure.replace("/", "_")
        is_taken = self.lesion_min_size is not None and name in _KEYS_OF_LESIONS
        if len(self.measures) == 1 and not is_taken:
            return {self.measures[0]: name}
        return {measure: f"{name}_{measure}" for measure in self.measures}

    def describe(self) -> str:
        """Say what is measured, for the summary."""
        text = f"the {' and '.join(self.measures)} of the saved masks"
        if self.has_logits:
            text += ", with spreads from their probabilities"
        if not self.is_physical:
            unit = "voxels" if self.dims == 3 else "pixels"
            text += f"; the files state no spacing, so sizes count {unit}"
        return text

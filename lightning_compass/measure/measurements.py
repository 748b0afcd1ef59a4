"""What is left of some cases once they are measured, and all that calibrating, testing and predicting need."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_compass._wording import listed, naturally
from lightning_compass.measure.features import with_estimates_as_features
from lightning_compass.measure.identity import case_numbers
from lightning_compass.measure.responses.directions import Choice
from lightning_compass.measure.rows import Rows, selected
from lightning_compass.measure.spacing import PixelSpacing, SpacingRange
from lightning_compass.problems import Problem
from lightning_compass.settings import Settings
from lightning_compass.store.behaviour import Conventions
from lightning_compass.store.folder import Structures


@dataclass
class Evidence:
    """What measuring showed about a set of cases as a whole.

    Attributes:
        problems: Those that the user is to be warned of.
        hints: Problems that one prediction may show by chance, with how many of the ``predictions`` did.
        caveats: Problems that matter only if these cases calibrate.
        remarks: What is worth a line in the summary, and no warning.
        spacings: Each metric's, if it has one.
        has_volumes: Some row was a 3D scan.
        members: The most other masks that a prediction had.
        unused_images: For each saved case whose image gives no contrast, why not.
        has_files: The predictions were read from files.
        has_placed_files: Some of those were volumes with an affine, which may have been cropped.
        has_1_mm: Some case had the spacing that also stands for none.
        labels_by_file: Those that each label map held, unless it was read by its structures' names or as a whole.
        doubted_files: For each doubt about some files, those files.
        cases_by_problem: The names of the cases that showed each problem or doubt, if they were measured one by one.
        structures: The names that the files give to their labels, if they do.
        is_renumbered: The user had those numbered anew.
        has_repeated_patients: The source knows that some patients have several of these cases.
        of_calibrated_patients: The names of the cases that it knows to be of patients who calibrated.
        repeated_rows: How many rows the source has dropped, since they repeated others.
        partial_cases: The ids of the cases of which some rows were not read.
    """

    problems: set[Problem] = field(default_factory=set)
    hints: Counter[Problem] = field(default_factory=Counter)
    predictions: int = 0
    caveats: set[Problem] = field(default_factory=set)
    remarks: list[str] = field(default_factory=list)
    spacings: dict[str, SpacingRange] = field(default_factory=dict)
    has_volumes: bool = False
    members: int = 0
    unused_images: dict[str, str] = field(default_factory=dict)
    has_files: bool = False
    has_placed_files: bool = False
    has_1_mm: bool = False
    labels_by_file: dict[str, tuple[int, ...]] = field(default_factory=dict)
    doubted_files: dict[Problem, set[str]] = field(default_factory=dict)
    cases_by_problem: dict[Problem, set[str]] = field(default_factory=dict)
    structures: Structures = field(default_factory=dict)
    is_renumbered: bool = False
    has_repeated_patients: bool = False
    of_calibrated_patients: set[str] = field(default_factory=set)
    repeated_rows: int = 0
    partial_cases: set[str] = field(default_factory=set)

    @property
    def labels(self) -> set[int]:
        """All that the files held."""
        return {label for labels in self.labels_by_file.values() for label in labels}

    def doubt(self, problem: Problem, file: object) -> None:
        self.doubted_files.setdefault(problem, set()).add(str(file))

    def problems_of_files(self) -> dict[Problem, Problem]:
        """One for each doubt, in two forms: that which a calibration stores, and that with the files' names."""
        forms = {}
        for problem, files in sorted(self.doubted_files.items()):
            stored = f"{problem.finding} This concerns {len(files)} of the files that calibrated."
            named = f"{problem.finding} This concerns {listed(sorted(files, key=naturally), 20)}."
            forms[replace(problem, finding=stored)] = replace(problem, finding=named)
        return forms

    def all_problems(self) -> list[Problem]:
        frequent = {hint for hint, count in self.hints.items() if 2 * count > self.predictions}
        return sorted(self.problems | frequent)

    def note_spacings(self, spacings: Mapping[str, PixelSpacing]) -> None:
        self._widen_spacings({name: spacing.range for name, spacing in spacings.items() if spacing.source})

    def add(self, other: "Evidence") -> None:
        """Take in the evidence of other cases, from another process perhaps."""
        self.problems |= other.problems
        self.hints += other.hints
        self.predictions += other.predictions
        self.caveats |= other.caveats
        self.remarks += [remark for remark in other.remarks if remark not in self.remarks]
        self._widen_spacings(other.spacings)
        self.has_volumes |= other.has_volumes
        self.members = max(self.members, other.members)
        self.unused_images |= other.unused_images
        self.has_files |= other.has_files
        self.has_placed_files |= other.has_placed_files
        self.has_1_mm |= other.has_1_mm
        self.labels_by_file |= other.labels_by_file
        for problem, files in other.doubted_files.items():
            self.doubted_files.setdefault(problem, set()).update(files)
        for problem, names in other.cases_by_problem.items():
            self.cases_by_problem.setdefault(problem, set()).update(names)
        self.structures = self.structures or other.structures
        self.is_renumbered |= other.is_renumbered
        self.has_repeated_patients |= other.has_repeated_patients
        self.of_calibrated_patients |= other.of_calibrated_patients
        self.repeated_rows += other.repeated_rows
        self.partial_cases |= other.partial_cases

    @staticmethod
    def joined(parts: Iterable["Evidence"]) -> "Evidence":
        whole = Evidence()
        for part in parts:
            whole.add(part)
        return whole

    def _widen_spacings(self, spacings: Mapping[str, SpacingRange]) -> None:
        for name, spacing in spacings.items():
            self.spacings[name] = spacing.with_other(self.spacings.get(name, spacing))


@dataclass(frozen=True, eq=False, repr=False)
class Measurements:
    """Cases that `Calibrator.measure` has measured: a few numbers each, and no mask.

    `Calibrator.calibrate`, `test`, `predict` and `adapt` take them in place of their arguments, so a study can split
    its cases many times and measure them once. ``len`` counts whole cases, and a list of positions picks some. With
    ``case=`` the cases are in the order of their ids, and otherwise in the order in which they were given. Several
    readings of one image are one case, so that no split can part them.

    Only ``len``, indexing and `names` are public.
    """

    rows: Rows
    evidence: Evidence
    made_with: dict[str, str]
    directions: Choice
    conventions: Conventions

    @property
    def names(self) -> list[str]:
        """Each case's id, name or number."""
        names = self.rows.names_or_numbers
        return [names[rows[0]] for rows in self._rows_by_case]

    @cached_property
    def _rows_by_case(self) -> list[list[int]]:
        """For each position, the rows that it stands for."""
        rows = self.rows
        keys: Sequence[Any] = range(len(rows))
        if rows.case_ids is not None:
            keys = rows.case_ids
        elif "image" in rows.features:
            keys = case_numbers(rows.identity.image, rows.features["latent"]).tolist()
        by_key: dict[Any, list[int]] = {}
        for row, key in enumerate(keys):
            by_key.setdefault(key, []).append(row)
        order = by_key if rows.case_ids is None else sorted(by_key, key=naturally)
        return [by_key[key] for key in order]

    @property
    def dims(self) -> int:
        """Which default metric they have."""
        return 3 if "volume" in self.rows.measurements else 2

    def only_of(self, settings: Settings) -> "Measurements":
        """For settings that have only some of the command's structures."""
        measurements = {name: self.rows.measurements[name] for name in settings.metrics}
        outlines = {name: self.rows.outlines[name] for name in settings.outline_regions}
        rows = with_estimates_as_features(replace(self.rows, measurements=measurements, outlines=outlines))
        return replace(self, rows=rows, made_with=settings.for_measuring())

    def __len__(self) -> int:
        return len(self._rows_by_case)

    def __getitem__(self, positions: Sequence[int] | np.ndarray | Tensor | slice) -> "Measurements":
        chosen = self._checked(positions)
        rows = [row for position in chosen for row in self._rows_by_case[position]]
        if self.rows.case_ids is not None:
            if len(set(chosen)) < len(chosen):
                raise ValueError("A position is repeated, so that case's rows would be added up twice. Give each once.")
            rows.sort()  # so that they add up in the order in which they came
        return replace(self, rows=selected(self.rows, torch.tensor(rows)))

    def __repr__(self) -> str:
        return f"Measurements({len(self)} cases, of {list(self.rows.measurements)})"

    def _checked(self, positions: Any) -> list[int]:
        if not isinstance(positions, slice):
            positions = np.asarray(positions)
            if positions.ndim != 1 or (positions.size and positions.dtype.kind not in "iub"):
                raise TypeError("Index Measurements with a list of positions, as in measurements[[0, 2, 5]].")
            positions = positions if positions.size else slice(0)
        chosen = np.arange(len(self))[positions].tolist()
        if not chosen:
            raise ValueError(f"That picks none of the {len(self)} measured cases. Give at least one position.")
        return chosen

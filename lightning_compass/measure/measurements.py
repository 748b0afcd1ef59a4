"""What is left of a set of cases once they have been measured.

`Measurements` is all that calibrating, testing and predicting need. It holds the numbers of each row, and the
`Evidence`: what measuring noticed about the set as a whole, from which warnings and the summary are later written.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_compass._wording import list_names, natural_sort_key
from lightning_compass.measure.features import with_estimates_as_features
from lightning_compass.measure.identity import number_cases
from lightning_compass.measure.responses.directions import DirectionsByMetric
from lightning_compass.measure.rows import Rows, take_rows
from lightning_compass.measure.spacing import PixelSpacing, SpacingRange
from lightning_compass.problems import Problem
from lightning_compass.settings import Settings
from lightning_compass.store.behaviour import Conventions
from lightning_compass.store.folder import Structures


@dataclass
class Evidence:
    """What measuring showed about a set of cases as a whole.

    Attributes:
        problems: What the user is to be warned of.
        hints: Problems that one prediction may show by chance, each with the number of predictions that did.
        predictions: How many predictions were measured.
        caveats: Problems that matter only if these cases calibrate.
        remarks: What is worth a line in the summary, and no warning.
        spacings: The range of the spacings, for each metric that has one.
        has_volumes: Whether some row was a 3D scan.
        members: The largest number of members that a prediction had.
        unused_images: For each saved case whose image gives no contrast, the reason.
        has_files: Whether the predictions were read from files.
        has_placed_files: Whether some of those were volumes with an affine, which may have been cropped.
        has_1_mm: Whether some case had a spacing of 1 mm, which also stands for none.
        labels_by_file: The labels in each label map, unless it was read by its structures' names or as a whole.
        doubted_files: For each doubt about some files, those files.
        cases_by_problem: The names of the cases that showed each problem or doubt, if they were measured one by one.
        structures: The names that the files give to their labels, if they do.
        is_renumbered: Whether the user had those labels numbered anew.
        has_repeated_patients: Whether the source knows that some patients have several of these cases.
        of_calibrated_patients: The names of the cases that the source knows to be of patients who calibrated.
        repeated_rows: How many rows the source has dropped because they repeated others.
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
        """Every label that some file held."""
        return set(chain.from_iterable(self.labels_by_file.values()))

    def note_doubt(self, problem: Problem, file: object) -> None:
        """Note that a problem concerns a file. All files with that problem later share one warning."""
        self.doubted_files.setdefault(problem, set()).add(str(file))

    def word_doubts_of_files(self) -> dict[Problem, Problem]:
        """Word each doubt about files in two ways.

        Returns:
            A mapping from the form that a calibration stores, which only counts the files, to the form that names them.
        """
        forms = {}
        for problem, files in sorted(self.doubted_files.items()):
            stored = f"{problem.finding} This concerns {len(files)} of the files that calibrated."
            named = f"{problem.finding} This concerns {list_names(sorted(files, key=natural_sort_key), 20)}."
            forms[replace(problem, finding=stored)] = replace(problem, finding=named)
        return forms

    def all_problems(self) -> list[Problem]:
        """Return the problems, together with the hints that more than half of the predictions showed."""
        frequent = {hint for hint, count in self.hints.items() if 2 * count > self.predictions}
        return sorted(self.problems | frequent)

    def note_spacings(self, spacings: Mapping[str, PixelSpacing]) -> None:
        """Widen each metric's range of spacings to hold these. A metric in pixels has no source, and is left out."""
        self._widen_spacings({name: spacing.range for name, spacing in spacings.items() if spacing.source})

    def add(self, other: "Evidence") -> None:
        """Take in the evidence of other cases, which may have been measured in another process."""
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
        """Combine the evidence of several sets of cases into a new object."""
        whole = Evidence()
        for part in parts:
            whole.add(part)
        return whole

    def _widen_spacings(self, spacings: Mapping[str, SpacingRange]) -> None:
        for name, spacing in spacings.items():
            self.spacings[name] = spacing.with_other(self.spacings.get(name, spacing))


@dataclass(frozen=True, eq=False, repr=False)
class Measurements:
    """Cases that have been measured once, so that they can be split, calibrated and tested many times.

    Measuring the masks is the slow half of the work. `Calibrator.measure` does it and returns this object, which keeps
    a few numbers of each case and no mask. Pass it, or some of its cases, to `Calibrator.calibrate`, `Calibrator.test`,
    `Calibrator.predict`, `Calibrator.adapt` or `Calibrator.shift_p_value`, in place of the predictions, the truths and
    the table. Do not construct it yourself.

    ``len(measurements)`` is the number of cases. ``measurements[positions]`` picks some of them, where ``positions`` is
    a list, an array or a tensor of integers, one of booleans, or a slice.

    A position stands for a whole case, so that no split can part its rows: all rows of a patient under ``case=``, or
    all readings of one image. With ``case=`` the cases are in the order of their ids, and otherwise in the order in
    which they were given.

    Between splits you may change ``alpha``, and the guarantee's ``joint``, ``confidence`` and size bins. Other metrics
    or columns need a new call of `Calibrator.measure`. Having no masks, the object gives an outline's coverage, but not
    the outline or its size.

    Only ``len``, indexing and ``names`` are public.

    Attributes:
        names: Each case's id, name or number, as text.

    Examples:
        >>> import numpy as np
        >>> from lightning_compass import Calibrator
        >>> sides = range(1, 31)
        >>> masks = [np.pad(np.ones((side, side), dtype=bool), (0, 32 - side)) for side in sides]
        >>> calibrator = Calibrator(alpha=0.1)
        >>> measured = calibrator.measure(masks, [side**2 + 7 for side in sides])
        >>> measured
        Measurements(30 cases, of ['area'])
        >>> measured[[0, 2, 5]].names
        ['0', '2', '5']
        >>> calibrator.calibrate(measured[0::2]).test(measured[1::2])["compass/area/coverage"]
        1.0
    """

    rows: Rows
    evidence: Evidence
    # How the cases were measured, so that a calibrator can refuse cases that were measured otherwise.
    made_with: dict[str, str]
    directions: DirectionsByMetric
    conventions: Conventions

    @property
    def names(self) -> list[str]:
        """Each case's name as text: its id under ``case=``, or else its name, or else its number counted from 0."""
        names = self.rows.names_or_numbers
        return [names[rows[0]] for rows in self._rows_by_case]

    @cached_property
    def _rows_by_case(self) -> list[list[int]]:
        """For each position, the rows that it stands for."""
        rows = self.rows
        case_keys: Sequence[Any]
        if rows.case_ids is not None:
            case_keys = rows.case_ids
        elif "image" in rows.features:  # several readings of one image are one case
            case_keys = number_cases(rows.identity.image, rows.features["latent"]).tolist()
        else:
            case_keys = range(len(rows))

        rows_by_key: dict[Any, list[int]] = {}
        for row, key in enumerate(case_keys):
            rows_by_key.setdefault(key, []).append(row)
        if rows.case_ids is None:
            return list(rows_by_key.values())
        return [rows_by_key[key] for key in sorted(rows_by_key, key=natural_sort_key)]

    @property
    def dims(self) -> int:
        """The number of axes by which the default metric is chosen: 3 if they hold a ``"volume"``, and else 2."""
        return 3 if "volume" in self.rows.measurements else 2

    def only_of(self, settings: Settings) -> "Measurements":
        """Keep only the metrics and outlines of ``settings``, which name some of the command's structures."""
        measurements = {name: self.rows.measurements[name] for name in settings.metrics}
        outlines = {name: self.rows.outlines[name] for name in settings.outline_regions}
        rows = with_estimates_as_features(replace(self.rows, measurements=measurements, outlines=outlines))
        return replace(self, rows=rows, made_with=settings.measuring_identity())

    def __len__(self) -> int:
        return len(self._rows_by_case)

    def __getitem__(self, positions: Sequence[int] | np.ndarray | Tensor | slice) -> "Measurements":
        """Pick some of the cases.

        Args:
            positions: Integers that count from 0, a boolean for each case, or a slice. They must pick at least one
                case, and with ``case=`` no case twice.

        Returns:
            The measurements of those cases.
        """
        chosen = self._resolve_positions(positions)
        rows = []
        for position in chosen:
            rows.extend(self._rows_by_case[position])
        if self.rows.case_ids is not None:
            if len(set(chosen)) < len(chosen):
                raise ValueError("A position is repeated, so that case's rows would be added up twice. Give each once.")
            rows.sort()  # so that they add up in the order in which they came
        return replace(self, rows=take_rows(self.rows, torch.tensor(rows)))

    def __repr__(self) -> str:
        return f"Measurements({len(self)} cases, of {list(self.rows.measurements)})"

    def _resolve_positions(self, positions: Any) -> list[int]:
        """Turn any accepted index into a list of positions that is not empty."""
        if not isinstance(positions, slice):
            positions = np.asarray(positions)
            if positions.ndim != 1 or (positions.size and positions.dtype.kind not in "iub"):
                raise TypeError("Index Measurements with a list of positions, as in measurements[[0, 2, 5]].")
            if positions.size == 0:  # an empty list becomes an array of floats, which cannot index
                positions = slice(0)
        chosen = np.arange(len(self))[positions].tolist()
        if not chosen:
            raise ValueError(f"That picks none of the {len(self)} measured cases. Give at least one position.")
        return chosen

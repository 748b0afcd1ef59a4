"""Presenting a folder of saved masks as a mapping from the cases' names to their predictions.

A data set of scans does not fit into memory, so each prediction is a `MaskFile`, which only knows where its files are
and reads them when it is measured. Users get the mapping from `read_masks`. The command builds a `MaskFolder` itself,
so that cases which cannot be read stay in it and count as failures.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from typing_extensions import override

from lightning_compass._wording import list_names, natural_sort_key, normalise_name
from lightning_compass.conformal.calibrating import check_folds
from lightning_compass.files.folders import Folder, read_folder
from lightning_compass.files.formats.common import BadFile
from lightning_compass.files.images import ImageFinder
from lightning_compass.files.listing import SavedCase
from lightning_compass.files.members import list_members, read_member_like
from lightning_compass.files.numbering import (
    ReadingPlan,
    get_labels_by_name,
    plan_reading_predictions,
    plan_reading_truths,
)
from lightning_compass.files.probabilities import get_probabilities_path
from lightning_compass.files.scans import read_scan
from lightning_compass.files.segmentations import Segmentation
from lightning_compass.files.whole_segmentation import WholeSegmentation
from lightning_compass.measure.given.saved import (
    CaseFiles,
    LabelMapPart,
    SavedPrediction,
    SavedPredictions,
    check_same_numbering,
    reorder_name,
)
from lightning_compass.measure.given.scans import Scan
from lightning_compass.measure.measurements import Evidence
from lightning_compass.prediction import Prediction
from lightning_compass.problems import Interface, Problem, warn
from lightning_compass.store.folder import FolderRecipe, Structures

Planner = Callable[[Folder, FolderRecipe], ReadingPlan]
"""Either `plan_reading_predictions` or `plan_reading_truths`."""


class _CachedPlan(NamedTuple):
    """A plan, with the recipe and the planner that made it."""

    recipe: FolderRecipe
    planner: Planner
    plan: ReadingPlan


def read_masks(
    folder: str | os.PathLike[str],
    *,
    images: str | os.PathLike[str] | None = None,
    members: Sequence[str | os.PathLike[str]] = (),
    structures: Sequence[str] = (),
    masks_only: bool = False,
) -> Mapping[str, Prediction]:
    """Read a folder of saved masks, as the predictions or the truths for a `Calibrator`.

    The masks may be NIfTI, NRRD, MetaImage, DICOM SEG, TIFF or pictures such as PNG, and each brings its own spacing.
    Their pixels are read only when a case is measured, or when one of its arrays is asked for, so the folder may be far
    larger than the memory. An entry that looks like a case and cannot be read, such as an empty folder, is left out
    with a warning. A damaged file raises an error when it is read.

    Args:
        folder: Whatever the command line reads: a folder of label maps, the output of nnU-Net or TotalSegmentator, one
            file, or a path pattern such as ``"sub-{patient}/ses-{visit}/anat/*_dseg.nii.gz"``. A pattern's fields,
            joined by ``_``, name the case. They are also columns, on which a table is joined.
        images: The folder or the path pattern of the scans, whose contrast narrows the intervals, and on which an
            `Intensity` is measured. A scan has its case's name, which ``_0000`` may follow as in nnU-Net.
        members: A list of folders or path patterns with other networks' masks of the same cases, under the same names.
            Their disagreement with the masks narrows the intervals.
        structures: A list of names of structures, which then get the labels 1, 2 and so on, in this order. It is needed
            where each has a file of its own. Otherwise the labels are by default those in the files.
        masks_only: Whether to do without nnU-Net's probabilities. They are otherwise read if every case has its
            ``.npz`` file, unless ``structures`` is given or the network predicts regions.

    Returns:
        A mapping from the cases' names, in sorted order, to read-only `Prediction` objects. Each ``mask`` is a label
        map ``(*spatial)`` with its axes in nibabel's order: x, y and for a volume z. The ``probabilities`` and the
        ``image`` are ``(channels, *spatial)``, or ``None``, and each of the ``members`` has the mask's shape. The
        ``spacing`` and the 4 by 4 ``affine`` are in millimetres, or ``None`` if the file does not state them.

    Raises:
        ValueError: If the folder does not exist or holds no masks, or its label maps do not name the ``structures``.

    Examples:
        >>> import tempfile
        >>> from pathlib import Path
        >>> import nibabel
        >>> import numpy as np
        >>> from lightning_compass import Calibrator, Volume
        >>> cube = np.pad(np.ones((10, 10, 5), dtype=np.uint8), 3)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     for name in ("case_1", "case_2", "new"):
        ...         nibabel.save(nibabel.Nifti1Image(cube, np.diag([1, 1, 2, 1])), Path(folder, f"{name}.nii.gz"))
        ...     masks = read_masks(folder)
        ...     print(list(masks), masks["case_1"].mask.shape, masks["case_1"].spacing)
        ...     calibrator = Calibrator(Volume(unit="mL"), alpha=0.5)
        ...     _ = calibrator.calibrate([masks["case_1"], masks["case_2"]], [1.1, 0.9])
        ...     print(round(calibrator.predict([masks["new"]])["volume"].estimate.item(), 1))
        ['case_1', 'case_2', 'new'] (16, 16, 11) (1.0, 1.0, 2.0)
        1.0
    """
    listed_folder = read_folder(Path(folder))
    faults = [case.fault for case in listed_folder.lost]
    if faults:
        warn(f"{len(faults)} cases are left out. {' '.join(faults[:20])}")
    if isinstance(members, str | os.PathLike):
        raise TypeError(f"members takes a list of folders, as in members=[{str(members)!r}].")
    member_paths = [Path(member) for member in members]
    return MaskFolder(replace(listed_folder, lost=[]), images and Path(images), structures, masks_only, member_paths)


class MaskFolder(SavedPredictions):
    """The mapping that `read_masks` returns. It takes the same arguments, with the ``folder`` already listed.

    Any lost cases of the folder are in it too, and fail when they are measured, as a damaged file does.

    Attributes:
        folder: The listed cases.
        images: Where the scans are, if the user has said.
        numbered: The structures that get the labels 1, 2 and so on, if the user has named any.
        members: The other networks' masks.
        has_logits: Whether every case has nnU-Net's probabilities, and they are to be used.
    """

    def __init__(
        self,
        folder: Folder,
        images: Any = None,
        structures: Sequence[str] = (),
        masks_only: bool = False,
        members: Sequence[Path] = (),
    ) -> None:
        check_folds([case.name for case in folder.cases], [case.fold for case in folder.cases], "case")
        _check_structures(folder, structures)
        self.folder = folder
        self.images: Path | None = images
        self.numbered = list(structures)
        self._cases = {case.name: case for case in sorted(folder.every_case, key=lambda case: case.name)}
        self.members = [MaskFolder(member, structures=structures) for member in list_members(members, folder)]
        self._image_finders: dict[Path, ImageFinder] = {}
        self._latest_plan: _CachedPlan | None = None
        has_regions = folder.table is not None and folder.table.has_regions
        may_have_logits = not (masks_only or structures or has_regions)
        self.has_logits = may_have_logits and all(get_probabilities_path(case.path).exists() for case in folder.cases)

    def __getitem__(self, name: str) -> "MaskFile":
        return MaskFile(self, self._cases[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._cases)

    def __len__(self) -> int:
        return len(self._cases)

    def __repr__(self) -> str:
        return f"<{len(self)} masks in {self.folder.path}: {list_names(self._cases, 3)}>"

    def select_in_natural_order(self, names: Iterable[str]) -> dict[str, "MaskFile"]:
        """Select some cases, in the order of the command's tables, which has case 2 before case 10."""
        return {name: self[name] for name in sorted(names, key=natural_sort_key)}

    def get_reading_plan(self, recipe: FolderRecipe, planner: Planner) -> ReadingPlan:
        """Return the plan by which to read a recipe's structures from this folder.

        The latest is kept, since it is the same for every case, and takes a while to make for a hundred structures.
        """
        latest = self._latest_plan
        if latest is None or latest.recipe is not recipe or latest.planner is not planner:
            latest = _CachedPlan(recipe, planner, planner(self.folder, recipe))
            self._latest_plan = latest
        return latest.plan

    def find_image_path(self, name: str, recipe: FolderRecipe | None) -> Path:
        """Find a case's scan among this folder's images, or else in the folder that the ``recipe`` remembers.

        Raises:
            BadFile: If no images are named, or none is this case's.
        """
        if self.images:
            folder = self.images
        elif recipe is not None and recipe.images:
            folder = Path(recipe.images)
        else:
            problem = Problem(
                f"The case {name!r} has no image to measure on.",
                arrays="Name their folder, as in read_masks(folder, images=...).",
                command="Name their folder with --images.",
            )
            raise BadFile(problem)

        if folder not in self._image_finders:
            self._image_finders[folder] = ImageFinder(folder, has_one_case=len(self) == 1)
        finder = self._image_finders[folder]
        path = finder.find(self._cases[name])
        if path is None:
            finding = f"{folder} has no image of {name!r}. {finder.advice}"
            raise BadFile(Problem(finding, command="The option is --images."))
        return path


class MaskFile(SavedPrediction):
    """One case of a `MaskFolder`.

    It is measured from its files, so its arrays and attributes are read-only: a change to them would have no effect.
    """

    logits = None
    _masks: MaskFolder
    _fault: str

    def __init__(self, masks: MaskFolder, case: SavedCase) -> None:
        # The attributes are written directly, since __setattr__ refuses every change.
        vars(self).update(
            path=case.path,
            name=case.name,
            fields=case.fields,
            fold=case.fold,
            has_logits=masks.has_logits,
            _masks=masks,
            _fault=case.fault,
        )

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(
            "A prediction from read_masks stands for its files, and cannot be changed. Make a new one, as in "
            "Prediction(old.mask.copy(), affine=old.affine)."
        )

    def __repr__(self) -> str:
        return f"Prediction({str(self.path)!r})"

    @property
    def mask(self) -> np.ndarray:  # type: ignore[override]
        return _as_read_only(self._whole.mask.scan.pixels)

    @property
    def probabilities(self) -> np.ndarray | None:  # type: ignore[override]
        if not self.has_logits:
            return None
        (part,) = self.open(None).parts_with_logits(())
        assert part.logit_map is not None
        return _as_read_only(part.logit_map.values[0].numpy())

    @property
    def image(self) -> np.ndarray | None:  # type: ignore[override]
        """The scan as ``(channels, *spatial)``. A grey one is brought to the mask's grid."""
        scan = self.read_channels()
        if scan is None:
            return None
        if scan.has_colours:
            return _as_read_only(np.moveaxis(scan.pixels, -1, 0).astype(np.float32))
        pixels = self._whole.resample_image(replace(scan, pixels=scan.pixels.astype(np.float32)))
        return _as_read_only(pixels[None])

    @property
    def members(self) -> tuple[np.ndarray, ...]:  # type: ignore[override]
        if not self._masks.members:
            return ()
        read_members = self.open_members(None)
        return tuple(_as_read_only(member) for member in read_members(self._whole))

    @property
    def spacing(self) -> tuple[float, ...] | None:  # type: ignore[override]
        axes = self._whole.mask.scan.axes
        return None if axes is None else tuple(np.linalg.norm(axes, axis=0).tolist())

    @property
    def affine(self) -> np.ndarray | None:  # type: ignore[override]
        """The mask's affine. It is ``None`` if the file states no spacing, though its header holds a placeholder."""
        scan = self._whole.mask.scan
        if scan.axes is None or scan.affine is None:
            return None
        return _as_read_only(scan.affine)

    @override
    def open(self, recipe: FolderRecipe | None) -> CaseFiles:
        if self._fault:
            raise BadFile(self._fault)
        if recipe is None:
            return WholeSegmentation(self.path, self._masks.folder, self._masks.numbered)
        return Segmentation(self.path, self._masks.get_reading_plan(recipe, plan_reading_predictions))

    @override
    def open_as_truth(self, recipe: FolderRecipe | None) -> CaseFiles:
        if recipe is None or self._fault:
            return self.open(None)
        return Segmentation(self.path, self._masks.get_reading_plan(recipe, plan_reading_truths))

    @override
    def read_image(self, recipe: FolderRecipe | None) -> Scan:
        scan = _drop_spare_channels(read_scan(self._masks.find_image_path(self.name, recipe)))
        if scan.has_colours:
            raise BadFile(f"{scan.path} is in colour, and an intensity needs one channel. Save that channel.")
        scan = replace(scan, pixels=scan.pixels.astype(np.float32, copy=False))
        return scan if recipe is None else scan.with_dims(recipe.dims)

    @override
    def read_channels(self) -> Scan | None:
        """Read the scan from the images that were named for these masks, if any were.

        The folder that a calibration remembers is not used: a new case may have the name of another patient's.
        """
        if self._masks.images is None:
            return None
        return _drop_spare_channels(read_scan(self._masks.find_image_path(self.name, None)))

    @override
    def open_members(self, recipe: FolderRecipe | None) -> Callable[[LabelMapPart], list[np.ndarray]]:
        opened = []
        for masks in self._masks.members:
            name = reorder_name(list(masks.folder.cases[0].fields), self.name, self.fields)
            if name not in masks:
                finding = f"The members in {masks.folder.path} have no mask of {self.name!r}."
                raise BadFile(f"{finding} Predict it with that network too, under this name, or do without members.")
            member = masks[name]
            if recipe is None:
                check_same_numbering(member.named_labels(), "a member", self.named_labels(), "the predictions")
            try:
                opened.append((member.open(recipe), member.path))
            except ValueError as error:
                raise BadFile(f"The member {member.path} cannot be read as the predictions are. {error}") from error

        def read_members(part: LabelMapPart) -> list[np.ndarray]:
            return [read_member_like(files, path, part) for files, path in opened]

        return read_members

    @override
    def named_labels(self) -> Structures:
        if self._masks.numbered:
            return {normalise_name(name): [number] for number, name in enumerate(self._masks.numbered, 1)}
        return get_labels_by_name(self._masks.folder)

    @override
    def describe_folder(self, evidence: Evidence) -> None:
        masks = self._masks
        evidence.has_files = True
        evidence.caveats.update(map(Problem, masks.folder.caveats))
        evidence.remarks += masks.folder.remarks
        evidence.is_renumbered = bool(masks.numbered)
        evidence.structures = self.named_labels()

    @cached_property
    def _whole(self) -> LabelMapPart:
        """The case as one label map, for a user who asks for its arrays. Any doubts about its files become warnings."""
        files = self.open(None)
        (part,) = files.parts(())
        for problem in files.evidence.word_doubts_of_files().values():
            warn(problem.word_for(Interface.ARRAYS))
        return part


def _check_structures(folder: Folder, structures: Sequence[str]) -> None:
    """Refuse ``structures`` that a folder's label maps do not name, or that share a label."""
    if isinstance(structures, str):
        raise TypeError(f"structures takes a list of names, as in structures=[{structures!r}].")
    if not structures or folder.has_file_for_each_structure:
        return
    known = get_labels_by_name(folder)
    unknown = [repr(name) for name in structures if normalise_name(name) not in known]
    if unknown:
        if known:
            remedy = f"Choose from {list_names(known, 200)}."
        else:
            remedy = "Leave structures= out, and give the metric classes=."
        raise ValueError(f"{folder.path} names no structure {list_names(unknown)}. {remedy}")

    labels = []
    for name in structures:
        labels += known[normalise_name(name)]
    if len(set(labels)) < len(labels):
        raise ValueError(f"The structures {list(structures)} overlap, so one label map cannot hold them. Read one.")


def _drop_spare_channels(scan: Scan) -> Scan:
    """Drop a picture's opacity, and reduce a grey picture that was saved in colour to one channel."""
    if not scan.has_colours:
        return scan
    colours = scan.pixels[..., :3]
    if np.ptp(colours, axis=-1).any():
        return replace(scan, pixels=colours)
    return replace(scan, pixels=colours[..., 0], has_colours=False)


def _as_read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view

"""Keeping pictures of a few cases out of any number, which are seen once and in passing."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor

from lightning_compass.conformal.applying import made_comparable
from lightning_compass.conformal.bounding import Bounder
from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.cases import Cases, assemble
from lightning_compass.conformal.results import Interval, OutlineMasks
from lightning_compass.conformal.warned_cases import find_warned_cases
from lightning_compass.measure.boundaries import image_on_grid
from lightning_compass.measure.features import with_estimates_as_features
from lightning_compass.measure.predicted import Predicted
from lightning_compass.measure.responses.directions import Choice
from lightning_compass.measure.rows import Position, Rows
from lightning_compass.metrics.base import MaskMetric
from lightning_compass.metrics.maps import ScoreMap
from lightning_compass.report.pictures.choice import Claim, Place, Ranker, choose, list_places
from lightning_compass.report.pictures.snapshot import Scene, Snapshot, take_snapshot
from lightning_compass.settings import Settings
from lightning_compass.store.behaviour import Conventions


@dataclass(frozen=True)
class Picture:
    """A snapshot of the structure of one ``metric``, in one ``row`` of the results. ``kind`` names its `Kind`."""

    row: int
    kind: str
    metric: str
    snapshot: Snapshot


@dataclass(frozen=True)
class PassingCase:
    """One ``row`` of a ``prediction`` that is at hand, with that row's own ``image`` and ``outline``."""

    prediction: Predicted
    row: int
    image: Tensor
    outline: OutlineMasks | None


@dataclass(frozen=True)
class KeptCase:
    """A case that has a picture so far.

    It may lose its place of one kind and still win another. So it keeps a claim of each kind, and the ``snapshots`` of
    all their metrics.
    """

    claims: list[Claim]
    snapshots: dict[str, Snapshot]


KeptCases = dict[Place, KeptCase]


class Gallery:
    """Lives for one test or prediction. A snapshot is taken only of a case that displaces another.

    Args:
        calibration: That which gives the intervals.
        settings: With ``case=`` it keeps nothing, since a patient's rank is not known while its first slices pass.

    Attributes:
        kept: The cases that have a picture, by their places.
    """

    def __init__(self, calibration: Calibration, settings: Settings) -> None:
        self.calibration = calibration
        self._settings = settings
        self.kept: KeptCases = {}

    def list_drawable(self, prediction: Predicted, outline: OutlineMasks | None) -> list[PassingCase]:
        """All rows of a prediction if they are whole cases with an image on the mask's grid, and otherwise none."""
        if self._settings.case is not None:
            return []
        images = image_on_grid(prediction.image_for_contrast, prediction.mask)
        if images is None:
            return []
        outlines = [None] * len(images) if outline is None else outline.by_case()
        return [PassingCase(prediction, row, images[row], outlines[row]) for row in range(len(images))]

    def offer(
        self, bounder: Bounder, cases: Cases, intervals: Mapping[str, Interval], passing: Mapping[int, PassingCase]
    ) -> None:
        """
        Args:
            bounder: That which gave the intervals.
            cases: Some whole cases.
            intervals: Theirs.
            passing: Those of them that can be drawn, by their rows.
        """
        places = list_places(cases.rows.position)
        passing_by_place = {places[row]: case for row, case in passing.items()}
        novelty = bounder.novelty(cases)
        warned = find_warned_cases(self.calibration, self._settings, cases)
        claims = self._ranker.list_claims(intervals, novelty, warned, places)
        claims = [claim for claim in claims if claim.place in passing_by_place]

        kept = {}
        for claim in choose([*_list_claims_of(self.kept.values()), *claims]):
            if claim.place in self.kept:
                kept[claim.place] = self.kept[claim.place]
            else:
                own_claims = [own for own in claims if own.place == claim.place]
                kept[claim.place] = self._keep(passing_by_place[claim.place], own_claims)
        self.kept = kept

    def offer_rows(self, rows: Rows, directions: Choice, conventions: Conventions, passing: list[PassingCase]) -> None:
        """For cases that have just been measured with these directions and conventions, and have no intervals yet."""
        if "latent" not in rows.features:  # a saved case gets them only once all have been measured
            rows = with_estimates_as_features(rows)
        calibration, rows = made_comparable(self.calibration, rows.without_truths(), self._settings)
        cases = assemble(rows, self._settings, directions, conventions)
        bounder = Bounder(calibration, self._settings)
        self.offer(bounder, cases, bounder.intervals(cases), dict(enumerate(passing)))

    @cached_property
    def _ranker(self) -> Ranker:
        return Ranker(self.calibration, self._settings)

    def _keep(self, case: PassingCase, claims: list[Claim]) -> KeptCase:
        metrics = {claim.metric for claim in claims}
        return KeptCase(claims, {name: take_snapshot(self._scene_of(case, name)) for name in metrics})

    def _scene_of(self, case: PassingCase, name: str) -> Scene:
        prediction, metrics = case.prediction, self._settings.metrics
        metric = metrics.get(name) or next(iter(metrics.values()))  # a derived one has no structure of its own
        mask = prediction.mask.rows(slice(case.row, case.row + 1))
        region = metric.regions[0]
        outline = case.outline
        if outline is not None and outline.classes != region.classes:  # it is of another structure
            outline = None
        if isinstance(mask, ScoreMap):
            region = mask.region(region)
        affine = prediction.affine(case.row, mask.shape)
        steps = _find_steps(case, metric, affine)
        return Scene(case.image, mask, region, outline, steps, affine, prediction.is_from_a_file)


def place_pictures(galleries: Sequence[KeptCases], position: Position) -> list[Picture]:
    """The best of what each process has `Gallery.kept`, among the cases that have these positions in the results."""
    if not any(galleries):
        return []
    rows = {place: row for row, place in enumerate(list_places(position))}
    kept = {place: case for gallery in galleries for place, case in gallery.items() if place in rows}
    pictures = []
    for claim in choose(_list_claims_of(kept.values())):
        snapshot = kept[claim.place].snapshots[claim.metric]
        pictures.append(Picture(rows[claim.place], claim.kind.name, claim.metric, snapshot))
    return pictures


def _list_claims_of(cases: Iterable[KeptCase]) -> list[Claim]:
    return [claim for case in cases for claim in case.claims]


def _find_steps(case: PassingCase, metric: MaskMetric, affine: np.ndarray | None) -> np.ndarray:
    shape = case.prediction.mask.shape
    if affine is not None:
        return np.linalg.norm(affine[:3, : len(shape)], axis=0)
    known = case.prediction.spacing(metric, shape).values[case.row].tolist()
    return np.array([*known, 1.0][: len(shape)])  # an area has no use for the thickness of a single slice

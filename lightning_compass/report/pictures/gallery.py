"""Keeping pictures of a few cases out of any number, which are seen once and in passing."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from lightning_compass._fatal import raise_if_fatal
from lightning_compass.conformal.applying import make_comparable
from lightning_compass.conformal.bounding import Bounder
from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.cases import assemble_cases
from lightning_compass.conformal.results import OutlineMasks
from lightning_compass.conformal.warned_cases import find_odd_cases
from lightning_compass.measure.boundaries import image_on_grid
from lightning_compass.measure.predicted import PredictedRows
from lightning_compass.measure.responses.directions import DirectionsByMetric
from lightning_compass.measure.rows import Position, Rows
from lightning_compass.metrics.maps import LogitMap
from lightning_compass.problems import notice
from lightning_compass.report.pictures.choice import Claim, Ranker, RowKey, choose_claims, list_keys
from lightning_compass.report.pictures.snapshot import Scene, Snapshot, bring_to_host, take_snapshot
from lightning_compass.settings import Settings
from lightning_compass.store.behaviour import Conventions


@dataclass(frozen=True)
class Picture:
    """A snapshot of the structure of one ``metric``, in one ``row`` of the results. ``kind`` is that of its `Claim`."""

    row: int
    kind: str
    metric: str
    snapshot: Snapshot


@dataclass(frozen=True)
class KeptCase:
    """A case that has a picture so far.

    It may lose its place of one kind and still win another. So it keeps a claim of each kind, and the ``snapshots`` of
    all their metrics.
    """

    claims: list[Claim]
    snapshots: dict[str, Snapshot]


KeptCases = dict[RowKey, KeptCase]


class Gallery:
    """Keeps the best cases of one test or prediction. A snapshot is taken only of a case that displaces another.

    With ``case=`` it keeps nothing, since a patient's rank is not known while its first slices pass.
    """

    def __init__(
        self, calibration: Calibration, settings: Settings, directions: DirectionsByMetric, conventions: Conventions
    ) -> None:
        if calibration.weighting is not None:  # a user's function of weights need not work on one case at a time
            calibration = calibration.compute_once("unweighted", lambda: replace(calibration, weighting=None))
        self._calibration = calibration
        self._settings = settings
        self._directions = directions
        self._conventions = conventions
        self._is_open = settings.case is None
        self._kept: KeptCases = {}

    def offer(
        self, rows: Rows, prediction: PredictedRows, outline: OutlineMasks | None, left_out: Sequence[int] = ()
    ) -> None:
        """Let some cases compete for a picture, if their images are known and lie on the mask's grid.

        Args:
            rows: The cases, which have just been measured.
            prediction: Their masks and images.
            outline: Their inner and outer masks, if those were drawn.
            left_out: The rows that must not compete.
        """
        if not self._is_open:
            return
        try:
            images = image_on_grid(prediction.image_for_contrast, prediction.mask)
            if images is not None:
                self._admit(rows, prediction, images, outline, left_out)
        except Exception as error:  # no picture is worth a run's intervals
            raise_if_fatal(error)
            self._is_open = False
            self._kept = {}
            notice(f"the report will have no pictures, since taking one failed with {error!r}.")

    def finish(self) -> KeptCases:
        """Return the cases that have a picture, with their snapshots on the CPU."""
        all_snapshots: list[Snapshot] = []
        for case in self._kept.values():
            all_snapshots += case.snapshots.values()
        snapshots = iter(bring_to_host(all_snapshots))
        finished = {}
        for key, case in self._kept.items():
            finished[key] = KeptCase(case.claims, {name: next(snapshots) for name in case.snapshots})
        return finished

    def _admit(
        self,
        rows: Rows,
        prediction: PredictedRows,
        images: Tensor,
        outline: OutlineMasks | None,
        left_out: Sequence[int],
    ) -> None:
        """Choose again among the kept cases and these, and take snapshots of the new winners."""
        keys = list_keys(rows.position)
        row_of = {key: row for row, key in enumerate(keys) if row not in left_out}
        claims = [claim for claim in self._list_claims(rows, keys) if claim.key in row_of]

        kept = {}
        for winner in choose_claims([*_list_claims_of(self._kept.values()), *claims]):
            key = winner.key
            if key in self._kept:
                kept[key] = self._kept[key]
                continue
            own_claims = [claim for claim in claims if claim.key == key]
            snapshots = {}
            for name in {claim.metric for claim in own_claims}:
                snapshots[name] = take_snapshot(self._set_scene(prediction, images, outline, row_of[key], name))
            kept[key] = KeptCase(own_claims, snapshots)
        self._kept = kept

    def _list_claims(self, rows: Rows, keys: list[RowKey]) -> list[Claim]:
        settings = self._settings
        calibration, rows = make_comparable(self._calibration, rows, settings)

        dice_bounds = {}
        if settings.dice_metrics:  # the one rank that needs the intervals, which take longer than all else here
            cases = assemble_cases(rows.without_truths(), settings, self._directions, self._conventions)
            bounds = Bounder(calibration, settings).compute_bounds(cases)
            dice_bounds = {name: bounds[name].lower for name in settings.dice_metrics}
        estimates = {name: measurement.estimate for name, measurement in rows.measurements.items()}
        novelty = calibration.get_novelty().compute_distances(rows.features)
        warned = find_odd_cases(calibration, settings, rows)
        return self._ranker.list_claims(keys, estimates, novelty, dice_bounds, warned)

    @cached_property
    def _ranker(self) -> Ranker:
        return Ranker(self._calibration, self._settings)

    def _set_scene(
        self, prediction: PredictedRows, images: Tensor, outline: OutlineMasks | None, row: int, name: str
    ) -> Scene:
        metric = self._settings.metrics[name]
        mask = prediction.mask.rows(slice(row, row + 1))
        region = metric.regions[0]
        own_outline = None
        if outline is not None and outline.classes == region.classes:
            own_outline = outline.by_case()[row]
        if isinstance(mask, LogitMap):
            region = mask.region(region)

        affine = prediction.find_affine(row, mask.shape)
        if affine is not None:
            steps = np.linalg.norm(affine[:3, : len(mask.shape)], axis=0)
        else:
            spacing = prediction.find_spacing(metric, mask.shape).values[row].tolist()
            steps = np.array([*spacing, 1.0][: len(mask.shape)])  # an area has no thickness for its single slice
        return Scene(images[row], mask, region, own_outline, steps, affine, prediction.is_from_a_file)


def place_pictures(galleries: Sequence[KeptCases], position: Position) -> list[Picture]:
    """Choose the best of what `Gallery.finish` gave in each process, among the cases at these positions."""
    if not any(galleries):
        return []
    row_of = {key: row for row, key in enumerate(list_keys(position))}
    kept: KeptCases = {}
    for gallery in galleries:
        kept |= {key: case for key, case in gallery.items() if key in row_of}
    pictures = []
    for claim in choose_claims(_list_claims_of(kept.values())):
        snapshot = kept[claim.key].snapshots[claim.metric]
        pictures.append(Picture(row_of[claim.key], claim.kind, claim.metric, snapshot))
    return pictures


def _list_claims_of(cases: Iterable[KeptCase]) -> list[Claim]:
    return [claim for case in cases for claim in case.claims]

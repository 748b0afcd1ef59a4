"""Probing all the metrics of one prediction, for the spreads of the linear response.

`SpreadProber.probe` sends each metric the way that suits it. A metric with directions at a layer is probed by running
the network again. At the logits, a smooth metric goes to ``probing.py`` and one that jumps to ``discontinuous.py``.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lightning_compass.measure.predicted import PredictedRows
from lightning_compass.measure.responses import discontinuous, probing
from lightning_compass.measure.responses.calculators import LogitCalculator
from lightning_compass.measure.responses.directions import Directions, DirectionsByMetric
from lightning_compass.measure.responses.members import as_label_maps, list_views, measure_disagreement
from lightning_compass.measure.responses.spread_model import measure_traits
from lightning_compass.metrics.maps import LabelMap, LogitMap
from lightning_compass.settings import Settings
from lightning_compass.store.behaviour import Conventions

_VIEW_WEIGHT = 0.5
"""Under ``response="tta"``, this share of what a view of the image loses or gains on average is added to the spread."""


@dataclass
class ProbedSpread:
    """What probing gave for one metric. Every tensor is ``(cases,)``.

    Attributes:
        down: How far the metric falls at the probe.
        up: How far it rises at the probe.
        floor: The least spread that goes with that probe.
        is_monotone: False if the downward and the upward probe changed the metric in the same direction.
        unperturbed: The metric of the logits as they are.
    """

    down: Tensor
    up: Tensor
    floor: Tensor
    is_monotone: Tensor
    unperturbed: Tensor | None = None

    @staticmethod
    def without_logits(cases: int) -> "ProbedSpread":
        """Make the neutral result for masks that were not probed: no change, on a floor of 1."""
        zeros = torch.zeros(cases, dtype=torch.float64)
        return ProbedSpread(down=zeros, up=zeros, floor=zeros + 1, is_monotone=torch.ones(cases, dtype=torch.bool))


class SpreadProber:
    """Takes from one prediction's logits all that its spreads need, and caches it.

    Attributes:
        calculators: The metrics, bound to the logits' grid.
        network: A way to run the network again, if there is one.
    """

    def __init__(
        self,
        prediction: PredictedRows,
        logit_map: LogitMap,
        calculators: Mapping[str, LogitCalculator],
        settings: Settings,
        conventions: Conventions,
    ) -> None:
        self.calculators = calculators
        self.network = prediction.make_network(logit_map, calculators)
        self._prediction = prediction
        self._logit_map = logit_map
        self._settings = settings
        self._conventions = conventions
        self._spreads_by_choice: dict[int, dict[str, ProbedSpread]] = {}
        self._traits: dict[str, Tensor] = {}

    def probe(self, directions_by_metric: DirectionsByMetric) -> dict[str, ProbedSpread]:
        """Probe every metric under these directions. The result is cached by the identity of that mapping."""
        if id(directions_by_metric) not in self._spreads_by_choice:
            values, discontinuous_floors = self._measure_at_probes(directions_by_metric)
            spreads = {}
            for name in self.calculators:
                spreads[name] = self._make_spread(
                    name, values[name], discontinuous_floors.get(name), directions_by_metric.get(name)
                )
            self._spreads_by_choice[id(directions_by_metric)] = spreads
        return self._spreads_by_choice[id(directions_by_metric)]

    def measure_traits(self, names: list[str]) -> dict[str, Tensor]:
        """Measure what a `SpreadModel` reads for each of these metrics, as ``(cases, TRAITS)`` on the CPU."""
        new_names = [name for name in names if name not in self._traits]
        if new_names:
            on_device = []
            for name in new_names:
                on_device.append(measure_traits(self._logit_map, self.calculators[name].on_logits.regions[0]))
            on_host = torch.stack(on_device).cpu().double()  # one transfer for all metrics
            self._traits.update(zip(new_names, on_host, strict=True))
        return {name: self._traits[name] for name in names}

    @cached_property
    def member_maps(self) -> list[LabelMap]:
        """The masks of the networks or copies that the step averaged, as far as they lie on the logits' grid."""
        case_count = len(self._logit_map.values)
        on_grid = []
        for member in self._logit_map.member_masks:
            if len(member) == case_count and tuple(member.shape[2:]) == self._logit_map.shape:
                on_grid.append(member)
        return as_label_maps(on_grid, self._prediction.mask.channels)

    @cached_property
    def disagreement_of_members(self) -> dict[str, Tensor]:
        """How much of each metric those masks lose and gain on average, as ``(2, cases)``."""
        return measure_disagreement(self._logit_map, self.member_maps, self.calculators)

    def _measure_at_probes(
        self, directions_by_metric: DirectionsByMetric
    ) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """Measure every metric at its probe.

        Returns:
            Each metric's values ``(steps, cases)``, whose first three rows are ``m(0)``, ``m(-probe)`` and
            ``m(probe)``. Then the floors of the discontinuous metrics.
        """
        at_layers = {}
        at_logits = {}
        for name, directions in directions_by_metric.items():
            if directions.layer is None:
                at_logits[name] = directions
            else:
                at_layers[name] = directions
        caps_volumes = self._conventions.caps_volume_probe
        probes = probing.choose_logit_probes(self._logit_map, self.calculators, at_logits, caps_volumes)

        values = {}
        floors = {}
        smooth_at_logits = {}
        for name, calculator in self.calculators.items():
            is_smooth = calculator.metric.has_one_sided_spreads or self._conventions.spreads_all_as_sizes
            if not is_smooth:  # even if it is then probed at a layer, its floor comes from the logits
                values[name], floors[name] = discontinuous.probe_discontinuous(calculator, probes[name])
            elif name not in at_layers:
                smooth_at_logits[name] = calculator
        values.update(probing.measure_at_logit_probes(self._logit_map, smooth_at_logits, probes))
        if at_layers:
            assert self.network is not None
            values.update(self.network.at_layer_probes(at_layers))
        return values, floors

    def _make_spread(
        self, name: str, values: Tensor, discontinuous_floor: Tensor | None, directions: Directions | None
    ) -> ProbedSpread:
        """Turn one metric's values at its probe into its spreads. A discontinuous metric's two sides are the same."""
        fall_and_rise = probing.measure_fall_and_rise(values) + self._widening_by_views.get(name, 0)
        if discontinuous_floor is None:
            down, up = fall_and_rise
            floor = probing.compute_floor(self.calculators[name], directions)
        else:
            down = up = fall_and_rise.mean(0)
            floor = discontinuous_floor
        unperturbed, lowered, raised = values[:3]
        is_monotone = (lowered - unperturbed) * (raised - unperturbed) <= 0
        return ProbedSpread(down, up, floor, is_monotone, unperturbed)

    @cached_property
    def _widening_by_views(self) -> dict[str, Tensor]:
        """What ``response="tta"`` adds to each metric's spreads, as ``(2, cases)``. It costs three full passes."""
        if self._settings.response != "tta":
            return {}
        assert self.network is not None
        assert self._prediction.image is not None
        image_dims = max(self._prediction.image.ndim - 2, 2)
        dims = min(len(self._logit_map.shape), image_dims)
        copies = [self.network.logits_in_view(view) for view in list_views(dims)]
        disagreement = measure_disagreement(self._logit_map, copies, self.calculators)
        return {name: _VIEW_WEIGHT * changes for name, changes in disagreement.items()}

"""How far each metric of one prediction moves when its scores, or a layer, are shifted."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lightning_compass.measure.predicted import PredictedRows
from lightning_compass.measure.responses import discontinuous, probing
from lightning_compass.measure.responses.calculators import LogitCalculator
from lightning_compass.measure.responses.directions import Directions
from lightning_compass.measure.responses.members import as_label_maps, disagreement
from lightning_compass.measure.responses.spread_model import traits_of
from lightning_compass.measure.responses.views import views
from lightning_compass.metrics.maps import LabelMap, LogitMap
from lightning_compass.settings import Settings
from lightning_compass.store.behaviour import Conventions

_VIEW_WEIGHT = 0.5


@dataclass
class ProbedSpread:
    """One metric's spreads, as in `Measurement`. ``unperturbed`` is its value for the scores as they are."""

    down: Tensor
    up: Tensor
    floor: Tensor
    is_monotone: Tensor
    unperturbed: Tensor | None = None

    @staticmethod
    def none(cases: int) -> "ProbedSpread":
        """For a mask that has no scores."""
        zeros = torch.zeros(cases, dtype=torch.float64)
        return ProbedSpread(zeros, zeros, zeros + 1, torch.ones(cases, dtype=torch.bool))


class SpreadProber:
    def __init__(
        self,
        prediction: PredictedRows,
        logit_map: LogitMap,
        calculators: Mapping[str, LogitCalculator],
        settings: Settings,
        conventions: Conventions,
    ) -> None:
        self._prediction, self._logit_map, self.calculators = prediction, logit_map, calculators
        self._settings, self._conventions = settings, conventions
        self.network = prediction.network(logit_map, calculators)
        self._moves: dict[int, dict[str, ProbedSpread]] = {}
        self._traits: dict[str, Tensor] = {}

    def moves(self, choice: Mapping[str, Directions]) -> dict[str, ProbedSpread]:
        if id(choice) not in self._moves:
            probed, floors = self._probed(choice)
            self._moves[id(choice)] = {
                name: self._moves_of(name, probed[name], floors.get(name), choice.get(name))
                for name in self.calculators
            }
        return self._moves[id(choice)]

    def traits(self, names: list[str]) -> dict[str, Tensor]:
        """What a spread model reads."""
        if new := [name for name in names if name not in self._traits]:
            found = torch.stack(
                [traits_of(self._logit_map, self.calculators[name].on_logits.regions[0]) for name in new]
            )
            self._traits |= dict(zip(new, found.cpu().double(), strict=True))
        return {name: self._traits[name] for name in names}

    def _moves_of(
        self, name: str, values: Tensor, discontinuous_floor: Tensor | None, directions: Directions | None
    ) -> ProbedSpread:
        down, up = moves = probing.distances(values) + self._widening.get(name, 0)
        if discontinuous_floor is not None:
            down = up = moves.mean(0)
        floor = (
            probing.floor_of(self.calculators[name], directions) if discontinuous_floor is None else discontinuous_floor
        )
        return ProbedSpread(down, up, floor, (values[1] - values[0]) * (values[2] - values[0]) <= 0, values[0])

    def _probed(self, choice: Mapping[str, Directions]) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """Each metric's values at its shifts, and the floors of those that jump."""
        at_layers = {name: each for name, each in choice.items() if each.layer is not None}
        at_logits = {name: each for name, each in choice.items() if each.layer is None}
        steps = probing.logit_probes(self._logit_map, self.calculators, at_logits, self._conventions.caps_volume_probe)
        values, floors = {}, {}
        for name, calculator in self.calculators.items():
            if not (calculator.metric.has_one_sided_spreads or self._conventions.spreads_all_as_sizes):
                values[name], floors[name] = discontinuous.at_perturbations(calculator, steps[name])
        smooth = {
            name: calculator
            for name, calculator in self.calculators.items()
            if name not in values and name not in at_layers
        }
        values |= probing.at_logit_probes(self._logit_map, smooth, steps)
        if at_layers:
            assert self.network is not None
            values |= self.network.at_layer_probes(at_layers)
        return values, floors

    @cached_property
    def _widening(self) -> dict[str, Tensor]:
        """What the spreads gain from flipped copies of the image."""
        if self._settings.response != "tta":
            return {}
        assert self.network is not None
        assert self._prediction.image is not None
        logit_map, image_dims = self._logit_map, self._prediction.image.ndim - 2
        copies = [self.network.logits_in_view(view) for view in views(min(len(logit_map.shape), max(image_dims, 2)))]
        return {name: _VIEW_WEIGHT * moves for name, moves in disagreement(logit_map, copies, self.calculators).items()}

    @cached_property
    def votes(self) -> list[LabelMap]:
        """The masks of the networks or copies that the step averaged, where they lie on the scores' grid."""
        logit_map = self._logit_map
        on_grid = [
            vote
            for vote in logit_map.votes
            if (len(vote), *vote.shape[2:]) == (len(logit_map.values), *logit_map.shape)
        ]
        return as_label_maps(on_grid, self._prediction.mask.channels)

    @cached_property
    def disagreement_of_votes(self) -> dict[str, Tensor]:
        return disagreement(self._logit_map, self.votes, self.calculators)

"""Everything that has been learned, and when stored state may replace it."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.quantiles import Alpha
from lightning_compass.measure.responses.directions import Directions
from lightning_compass.metrics.lesions import MISSED_LESIONS
from lightning_compass.metrics.outline import OUTLINE
from lightning_compass.problems import Interface, Problem
from lightning_compass.settings import Settings, differences
from lightning_compass.store.behaviour import Behaviour, Conventions
from lightning_compass.store.folder import FolderRecipe, Structures
from lightning_compass.store.ranking import LayerScore
from lightning_compass.store.recipe import Recipe

_CODES = ("trained_on", "selected_on")
_NOT_CALIBRATED = Problem(
    "",
    callback="The callback is not calibrated. Call trainer.validate(module, calibration_loader) first, or "
    "compass.load(path). Validation inside fit does not calibrate.",
    arrays="The Calibrator is not calibrated. Call its calibrate first. For a saved one, write "
    "calibrator = Calibrator.load(path), which returns a new object.",
)


def _no_codes() -> Tensor:
    return torch.empty(0, dtype=torch.int64)


@dataclass(frozen=True)
class ArrayRecipe:
    """What the predictions were like from which a `Calibrator` was calibrated.

    Attributes:
        has_logits: They had logits or probabilities.
        structures: The names that their files gave to the labels, if they did.
        is_renumbered: `read_masks` numbered those structures as the user listed them.
        has_met_1_mm: Some case had the spacing that also stands for none.
        seen_labels: All that their files held, if the metrics measure only some labels.
    """

    has_logits: bool
    structures: Structures = field(default_factory=dict)
    is_renumbered: bool = False
    has_met_1_mm: bool = False
    seen_labels: list[int] | None = None

    def describe(self) -> str:
        return "the masks that were given" + (", with spreads from their scores" if self.has_logits else "")


@dataclass(frozen=True)
class Stated:
    """Arguments that no score depends on, which are kept so that `Calibrator.load` can give them back.

    Attributes:
        spacings: Each metric's ``spacing=``, if it is a key or numbers.
        shift_weights: The kind of the `Shift`, or its prevalences.
    """

    spacings: dict[str, str | int | float | list[float]] = field(default_factory=dict)
    shift_weights: str | dict[str, float] = "latent"


@dataclass
class State:
    """The fields of this class, and of those inside it, are the stored format.

    ``trained_on`` and ``selected_on`` are the codes of cases that calibration should not use. ``alpha``, ``joint`` and
    ``confidence`` record the promise in force when the state was stored.

    If validation cases chose the directions, ``chosen_on`` has their codes, and the ``fallback`` fields what training
    cases chose. The fields from ``uses_fallback`` on belong to the calibration. It has one of three sources: the
    callback's ``recipe``, the command line's ``folder``, or a `Calibrator`'s ``arrays``.
    """

    fitted_with: dict[str, str] = field(default_factory=dict)
    directions: dict[str, Directions] = field(default_factory=dict)
    ranking: list[LayerScore] = field(default_factory=list)
    trained_on: Tensor = field(default_factory=_no_codes)
    selected_on: Tensor = field(default_factory=_no_codes)
    calibration: Calibration | None = None
    alpha: Alpha | None = None
    joint: bool = False
    confidence: float | None = None
    training_inputs: list[float] = field(default_factory=list)
    chosen_on: Tensor = field(default_factory=_no_codes)
    fallback_directions: dict[str, Directions] = field(default_factory=dict)
    fallback_ranking: list[LayerScore] = field(default_factory=list)
    uses_fallback: bool = False
    recipe: Recipe | None = None
    behaviour: Behaviour | None = None
    prepared_by: str = ""
    conventions: Conventions = field(default_factory=Conventions)
    folder: FolderRecipe | None = None
    arrays: ArrayRecipe | None = None
    stated: Stated = field(default_factory=Stated)

    @property
    def source(self) -> Recipe | FolderRecipe | ArrayRecipe | None:
        return self.recipe or self.folder or self.arrays

    @property
    def has_logits(self) -> bool:
        return self.source is None or self.source.has_logits

    @property
    def ranking_in_use(self) -> list[LayerScore]:
        return self.fallback_ranking if self.uses_fallback else self.ranking

    def resolved(self, settings: Settings) -> Settings:
        """The settings with the default metric that this state was made for."""
        names = self.directions if self.calibration is None else self.calibration.scores
        return settings.for_dims(3 if set(names) - {MISSED_LESIONS} == {"volume"} else 2)

    def mismatch(self, settings: Settings) -> str:
        """How the settings differ from those that this state was made with; empty if they do not."""
        if self.calibration is not None:
            stored = {key: each for key, each in self.calibration.made_with.items() if key != OUTLINE}
            stored |= {key: self.calibration.made_with.get(key, "none") for key in settings.for_outline()}
            return differences(stored, self.resolved(settings).for_calibration() | settings.for_outline())
        return differences(self.fitted_with, self.resolved(settings).for_directions())

    def fits(self, settings: Settings) -> bool:
        """Whether the directions are for these settings. A network trained on slices may predict volumes."""
        return any(self.fitted_with == settings.for_dims(dims).for_directions() for dims in (2, 3))

    def usable_choices(self, settings: Settings) -> list[dict[str, Directions]]:
        """The directions, and after them those to fall back on."""
        if self.directions and self.fits(settings):
            choices = [each for each in (self.directions, self.fallback_directions) if each]
            if settings.has_default_metric:
                return [dict(zip(settings.metrics, each.values(), strict=True)) for each in choices]
            return choices
        if settings.layer is None:
            return [{}]
        other = f" (the stored ones are for {differences(self.fitted_with, settings.for_directions())})"
        raise RuntimeError(
            f"layer={settings.layer!r} needs directions, and there are none{other if self.directions else ''}. Run "
            "trainer.fit with this callback, or call compass.fit_directions(module, train_loader) for a trained "
            "network; checkpoints written during fit do not hold them yet. layer=None needs no directions."
        )

    def usable_directions(self, settings: Settings) -> dict[str, Directions]:
        return self.usable_choices(settings)[-1 if self.uses_fallback else 0]

    def without_calibration(self) -> "State":
        return replace(
            self,
            calibration=None,
            uses_fallback=False,
            recipe=None,
            behaviour=None,
            prepared_by="",
            conventions=Conventions(),
            folder=None,
            arrays=None,
        )

    def without_stale_directions(self, settings: Settings) -> "State":
        """Directions left from other settings are not used, and so not kept with a calibration."""
        return self if self.fits(settings) else State(trained_on=self.trained_on, selected_on=self.selected_on)

    def usable_calibration(self, settings: Settings, interface: Interface = Interface.CALLBACK) -> Calibration:
        if self.calibration is None:
            raise RuntimeError(_NOT_CALIBRATED.worded(interface))
        if mismatch := self.mismatch(settings):
            raise refusal(mismatch, interface)
        return self.calibration

    def restored(self, stored: "State", settings: Settings) -> "State":
        """The state after a checkpoint is loaded. Lightning does that on every ``ckpt_path=``, and a checkpoint is
        usually older than what the callback holds, so it must not wipe fresh directions or a fresh calibration."""
        codes = {name: torch.cat([getattr(self, name), getattr(stored, name)]).unique() for name in _CODES}
        if stored.fitted_with and not stored.fits(settings) and stored.calibration is None:
            is_better = False
        elif stored.calibration is None:
            is_better = not self.directions and self.calibration is None
        elif self.calibration is None:
            # A calibration for other settings is kept if there is nothing else, so that its use is refused by name.
            is_better = not self.directions or not stored.mismatch(settings)
        else:
            is_for_other_weights = stored.calibration.weights_fingerprint != self.calibration.weights_fingerprint
            is_better = is_for_other_weights and not stored.mismatch(settings)
        return replace(stored if is_better else self, **codes)


def refusal(mismatch: str, interface: Interface = Interface.CALLBACK) -> RuntimeError:
    problem = Problem(
        f"The calibration was made with other settings ({mismatch}), so its intervals would be invalid here.",
        callback="Give the callback those settings, or run trainer.validate again.",
        arrays="Use those settings, or calibrate again.",
    )
    return RuntimeError(problem.worded(interface))

"""Holding everything that has been learned, in one record that is also the stored format.

A `State` has up to two stages: the directions from the end of ``fit``, and the calibration that rests on them. Its
methods say whether either is still usable under the present settings.
"""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.quantiles import Alpha
from lightning_compass.measure.responses.directions import Directions
from lightning_compass.metrics.lesions import MISSED_LESIONS
from lightning_compass.metrics.outline import OUTLINE
from lightning_compass.problems import Interface, Problem
from lightning_compass.settings import Settings, describe_differences
from lightning_compass.store.behaviour import Behaviour, Conventions
from lightning_compass.store.folder import FolderRecipe, Structures
from lightning_compass.store.ranking import LayerScore
from lightning_compass.store.recipe import Recipe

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
        """Say what is measured, for the summary."""
        if self.has_logits:
            return "the masks that were given, with spreads from their logits"
        return "the masks that were given"


@dataclass(frozen=True)
class StatedArguments:
    """Arguments that no score depends on, which are kept so that `Calibrator.load` can give them back.

    Attributes:
        spacings: Each metric's ``spacing=``, if it is a key or numbers.
        shift_weights: The kind of the `Shift`, or its prevalences.
    """

    spacings: dict[str, str | int | float | list[float]] = field(default_factory=dict)
    shift_weights: str | dict[str, float] = "latent"


@dataclass
class State:
    """All that a callback or a `Calibrator` has learned. Its fields, and those inside it, are the stored format.

    A *code* is a hash by which a case is known again. A calibration has one of three sources: ``recipe``, ``folder`` or
    ``arrays``.

    Attributes:
        fitted_with: The settings that the directions were learned under.
        directions: Each metric's directions. They are empty if no training pass has run.
        ranking: The layers that ``layer="auto"`` weighed.
        trained_on: The codes of the cases that trained the network, which must not calibrate.
        selected_on: Those of the validation cases that may have picked its checkpoint, which should not either.
        calibration: The scores, and all else that calibrating leaves.
        alpha: The miss rate when the state was stored.
        joint: Whether the promise was joint then.
        confidence: Its confidence level then.
        training_inputs: The mean and the standard deviation of a typical training image.
        chosen_on: The codes of the validation cases that chose the directions, if any did.
        fallback_directions: What the training cases chose, for a calibration on those very validation cases.
        fallback_ranking: The ranking that goes with those.
        uses_fallback: The calibration rests on the fallback directions.
        recipe: How the callback obtained the calibration's predictions.
        behaviour: What its pipeline did.
        prepared_by: The DataModule whose transfer hooks changed the calibration's images, if one did.
        conventions: How the calibration's cases were measured.
        folder: What the command measured, if it made the calibration.
        arrays: What the predictions were like, if a plain `Calibrator` made it.
        stated: The arguments that are kept only so that they can be given back.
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
    stated: StatedArguments = field(default_factory=StatedArguments)

    @property
    def source(self) -> Recipe | FolderRecipe | ArrayRecipe | None:
        return self.recipe or self.folder or self.arrays

    @property
    def has_logits(self) -> bool:
        return self.source is None or self.source.has_logits

    @property
    def ranking_in_use(self) -> list[LayerScore]:
        return self.fallback_ranking if self.uses_fallback else self.ranking

    def resolve_settings(self, settings: Settings) -> Settings:
        """Return the settings with the default metric that this state was made for."""
        names = self.directions if self.calibration is None else self.calibration.scores
        return settings.with_default_metric(3 if set(names) - {MISSED_LESIONS} == {"volume"} else 2)

    def describe_mismatch(self, settings: Settings) -> str:
        """Say how the settings differ from those that this state was made with. It is empty if they do not."""
        resolved = self.resolve_settings(settings)
        if self.calibration is None:
            return describe_differences(self.fitted_with, resolved.directions_identity())

        # Settings may do without the calibration's outline, but cannot ask for another, or for one that it lacks.
        stored = dict(self.calibration.made_with)
        stored_outline = stored.pop(OUTLINE, "none")
        if settings.outline is not None:
            stored[OUTLINE] = stored_outline
        return describe_differences(stored, resolved.calibration_identity() | settings.outline_identity())

    def has_directions_for(self, settings: Settings) -> bool:
        """Whether the directions are for these settings. A network trained on slices may predict volumes."""
        return any(self.fitted_with == settings.with_default_metric(dims).directions_identity() for dims in (2, 3))

    def usable_choices(self, settings: Settings) -> list[dict[str, Directions]]:
        """Return the directions, and after them any to fall back on.

        Raise an error if a layer needs some and has none.
        """
        if self.directions and self.has_directions_for(settings):
            choices = [self.directions]
            if self.fallback_directions:
                choices.append(self.fallback_directions)
            if settings.has_default_metric:  # an area's directions serve the volume of the same network's slices
                return [dict(zip(settings.metrics, choice.values(), strict=True)) for choice in choices]
            return choices
        if settings.layer is None:
            return [{}]

        about_stored = ""
        if self.directions:
            about_stored = (
                f" (the stored ones are for {describe_differences(self.fitted_with, settings.directions_identity())})"
            )
        raise RuntimeError(
            f"layer={settings.layer!r} needs directions, and there are none{about_stored}. Run "
            "trainer.fit with this callback, or call compass.fit_directions(module, train_loader) for a trained "
            "network; checkpoints written during fit do not hold them yet. layer=None needs no directions."
        )

    def usable_directions(self, settings: Settings) -> dict[str, Directions]:
        """Return the directions that the calibration rests on, or would."""
        return self.usable_choices(settings)[-1 if self.uses_fallback else 0]

    def without_calibration(self) -> "State":
        """Return the state with only what the end of ``fit`` learned."""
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
        """Drop directions that are left from other settings, since a calibration would not use them."""
        if self.has_directions_for(settings):
            return self
        return State(trained_on=self.trained_on, selected_on=self.selected_on)

    def usable_calibration(self, settings: Settings, interface: Interface = Interface.CALLBACK) -> Calibration:
        """Return the calibration, or raise an error if there is none or it was made with other settings."""
        if self.calibration is None:
            raise RuntimeError(_NOT_CALIBRATED.word_for(interface))
        mismatch = self.describe_mismatch(settings)
        if mismatch:
            raise mismatch_error(mismatch, interface)
        return self.calibration

    def merge_checkpoint(self, stored: "State", settings: Settings) -> "State":
        """Return the state to go on with after a checkpoint's has been loaded. The seen cases of both are kept."""
        kept = stored if self._should_yield_to(stored, settings) else self
        return replace(
            kept,
            trained_on=torch.cat([self.trained_on, stored.trained_on]).unique(),
            selected_on=torch.cat([self.selected_on, stored.selected_on]).unique(),
        )

    def _should_yield_to(self, stored: "State", settings: Settings) -> bool:
        """Whether a checkpoint's state is the better one.

        Lightning loads one on every ``ckpt_path=``, and it is usually older than what the callback holds. So it must
        not wipe fresh directions or a fresh calibration.
        """
        if stored.calibration is None:
            if stored.fitted_with and not stored.has_directions_for(settings):
                return False
            return not self.directions and self.calibration is None
        if self.calibration is None:
            # A calibration for other settings is kept if there is nothing else, so that its use is refused by name.
            return not self.directions or not stored.describe_mismatch(settings)
        is_for_other_weights = stored.calibration.weights_fingerprint != self.calibration.weights_fingerprint
        return is_for_other_weights and not stored.describe_mismatch(settings)


def mismatch_error(mismatch: str, interface: Interface = Interface.CALLBACK) -> RuntimeError:
    """Build the error for a calibration that was made with other settings, which ``mismatch`` lists."""
    problem = Problem(
        f"The calibration was made with other settings ({mismatch}), so its intervals would be invalid here.",
        callback="Give the callback those settings, or run trainer.validate again.",
        arrays="Use those settings, or calibrate again.",
    )
    return RuntimeError(problem.word_for(interface))

"""Everything that the callback has learned, and when stored state may replace it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from lightning_compass.conformal.calibration import Calibration
from lightning_compass.conformal.quantiles import Alpha
from lightning_compass.conformal.storage import FORMAT_VERSION, check_version, decode, encode
from lightning_compass.perturbation.directions import Directions
from lightning_compass.perturbation.ranking import LayerScore
from lightning_compass.workflow.settings import Settings, differences


def _no_images() -> Tensor:
    return torch.empty(0, dtype=torch.int64)


@dataclass
class State:
    """The fields of this class, and of those inside it, are the stored format.

    ``trained_on`` and ``selected_on`` are fingerprints of images that calibration should not use. ``alpha``, ``joint``
    and ``confidence`` record the promise in force when the state was stored.
    """

    fitted_with: dict[str, str] = field(default_factory=dict)
    directions: dict[str, Directions] = field(default_factory=dict)
    ranking: list[LayerScore] = field(default_factory=list)
    trained_on: Tensor = field(default_factory=_no_images)
    selected_on: Tensor = field(default_factory=_no_images)
    calibration: Calibration | None = None
    alpha: Alpha | None = None
    joint: bool = False
    confidence: float | None = None

    def to_plain(self, settings: Settings) -> dict[str, Any]:
        promise = settings.guarantee
        confidence = None if promise.confidence is None else float(promise.confidence)
        state = replace(self, alpha=settings.alpha, joint=bool(promise.joint), confidence=confidence)
        return {"format_version": FORMAT_VERSION, **encode(state)}

    @staticmethod
    def from_plain(values: Mapping[str, Any]) -> "State":
        check_version(values.get("format_version"))
        try:
            if missing := set(vars(State())) - set(values):
                raise KeyError(sorted(missing))
            return decode(State, {key: value for key, value in values.items() if key != "format_version"})
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise ValueError(
                f"The stored COMPASS state is damaged ({error!r}). Restore it, or calibrate again."
            ) from error

    def mismatch(self, settings: Settings) -> str:
        """How the settings differ from those that this state was made with; empty if they do not."""
        if self.calibration is not None:
            return differences(self.calibration.made_with, settings.for_calibration())
        return differences(self.fitted_with, settings.for_directions())

    def usable_directions(self, settings: Settings) -> dict[str, Directions]:
        if self.directions and self.fitted_with == settings.for_directions():
            return self.directions
        if settings.layer is None:
            return {}
        other = f" (the stored ones are for {differences(self.fitted_with, settings.for_directions())})"
        raise RuntimeError(
            f"layer={settings.layer!r} needs directions, and there are none{other if self.directions else ''}. Run "
            "trainer.fit with this callback, or call compass.fit_directions(module, train_loader) for a trained "
            "network; checkpoints written during fit do not hold them yet. layer=None needs no directions."
        )

    def usable_calibration(self, settings: Settings) -> Calibration:
        if self.calibration is None:
            raise RuntimeError(
                "The callback is not calibrated. Call trainer.validate(module, calibration_loader) first, or "
                "compass.load(path). Validation inside fit does not calibrate."
            )
        if mismatch := self.mismatch(settings):
            raise refusal(mismatch)
        return self.calibration

    def restored(self, stored: "State", settings: Settings) -> "State":
        """The state after a checkpoint is loaded. Lightning does that on every ``ckpt_path=``, and a checkpoint is
        usually older than what the callback holds, so it must not wipe fresh directions or a fresh calibration."""
        images = {
            name: torch.cat([getattr(self, name), getattr(stored, name)]).unique()
            for name in ("trained_on", "selected_on")
        }
        if stored.fitted_with not in ({}, settings.for_directions()) and stored.calibration is None:
            is_better = False
        elif stored.calibration is None:
            is_better = not self.directions and self.calibration is None
        elif self.calibration is None:
            # A calibration for other settings is kept if there is nothing else, so that its use is refused by name.
            is_better = not self.directions or not stored.mismatch(settings)
        else:
            is_for_other_weights = stored.calibration.weights_fingerprint != self.calibration.weights_fingerprint
            is_better = is_for_other_weights and not stored.mismatch(settings)
        return replace(stored if is_better else self, **images)


def refusal(mismatch: str) -> RuntimeError:
    return RuntimeError(
        f"The calibration was made with other settings ({mismatch}), so its intervals would be invalid here. Give the "
        "callback those settings, or run trainer.validate again."
    )

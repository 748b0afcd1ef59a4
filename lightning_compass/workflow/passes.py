"""What every pass over cases shares, in a Trainer's loop or outside one."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

from lightning_compass.guards.weights import BATCH_DEPENDENCE, AloneCheck, check_evaluation_mode
from lightning_compass.inputs.batches import Batch
from lightning_compass.measurement.measurer import Choice, Measurer, Model
from lightning_compass.measurement.one_prediction import MeasuredPrediction, Wanted
from lightning_compass.measurement.places import Places
from lightning_compass.measurement.rows import Rows, RowStore
from lightning_compass.network.interception import unwatched
from lightning_compass.state.settings import Settings
from lightning_compass.steps.reading import Prediction
from lightning_compass.steps.recipe import Recipe
from lightning_compass.steps.watching import Run

Gather = Callable[[Any], list[Any]]
"""From this rank's value to every rank's. All ranks call it, once, at the end of a pass."""


class Pass:
    """Each batch goes to `before_step` and then to `add`. A Trainer's own step runs between them, in `watching`."""

    checks_batches = True

    def __init__(
        self,
        model: Model,
        settings: Settings,
        recipe: Recipe,
        choices: Sequence[Choice],
        wanted: Wanted,
        loaders: Sequence[Any],
    ) -> None:
        self.model, self.recipe = model, recipe
        self.measurer = Measurer(model, settings, recipe, choices, wanted)
        self.observer = self.measurer.observer
        self.stores = [RowStore() for _ in choices]
        self._places = Places(loaders)
        self._has_begun, self._needs_alone_check = False, self.checks_batches
        self._alone: AloneCheck | None = None

    @property
    def settings(self) -> Settings:
        return self.measurer.settings

    def before_step(self, batch: Batch) -> None:
        """Our own runs come first, so that files which the step writes end up as the real run leaves them."""
        batch = batch.knowing_image(self.recipe.image_path)
        if not self._has_begun:
            # Not earlier: a weight averaging callback swaps the weights after the loop has started.
            self._has_begun = True
            check_evaluation_mode(self.model.module)
            self._begin(batch)
        if self.recipe.rule is not None:
            with unwatched():
                self._prepare_alone_check(batch)

    def watching(self, step: str, values: Any) -> AbstractContextManager[Run]:
        return self.observer.watching(step, Batch(values).knowing_image(self.recipe.image_path))

    def add(self, batch: Batch, loader: int = 0, watched: Run | None = None) -> tuple[Run, list[Prediction]]:
        """Measure the batch. ``watched`` is the Trainer's step on it."""
        try:
            with unwatched():
                run, predictions = self.observer.predict(batch, watched)
                self.observer.may_have_saved = False
                batch = batch.knowing_image(self.recipe.image_path)
                self._check_alone(batch, predictions)
                place = self._places.take(loader, len(batch))
                self._take(self.measurer.parts(batch, place, run, predictions))
                self._after(batch, run, watched, predictions)
                return run, predictions
        finally:
            self.observer.tap.forget()

    def _begin(self, batch: Batch) -> None:
        pass

    def _take(self, parts: Iterator[MeasuredPrediction]) -> None:
        for part in parts:
            for choice, store in zip(self.measurer.choices, self.stores, strict=True):
                store.add(self._rows(part, choice))

    def _rows(self, part: MeasuredPrediction, choice: Choice) -> Rows:
        return part.rows(choice)

    def _after(self, batch: Batch, run: Run, watched: Run | None, predictions: list[Prediction]) -> None:
        pass

    def _prepare_alone_check(self, batch: Batch) -> None:
        if self._needs_alone_check and len(batch) > 1:
            self._needs_alone_check, self._alone = False, AloneCheck(self.observer, batch)

    def _check_alone(self, batch: Batch, predictions: list[Prediction]) -> None:
        self._prepare_alone_check(batch)
        alone, self._alone = self._alone, None
        if alone is not None and alone.differs_in(predictions):
            raise ValueError(BATCH_DEPENDENCE)

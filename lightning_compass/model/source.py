"""What a pass over batches asks of the user's module, whichever way its prediction is obtained.

There are two sources. `SegmentSource` calls the function that the user gave as ``segment=``. `AutomaticSource` follows
the module's own steps to find the prediction.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol, TypeVar

from torch import Tensor, nn

from lightning_compass.metrics.base import MaskMetric
from lightning_compass.model.batch_prediction import BatchPrediction
from lightning_compass.model.guards.weights import checksum_module
from lightning_compass.model.host import Model
from lightning_compass.model.inputs.batches import Batch
from lightning_compass.model.network.jacobians import Jacobians
from lightning_compass.model.recipe_draft import RecipeDraft
from lightning_compass.store.behaviour import Behaviour

T = TypeVar("T")
PredictionConsumer = Callable[[Iterator[BatchPrediction]], T]
"""Measures a batch's predictions, each of which is valid until the next is asked for.

It may raise `Unreadable`. The automatic source then calls it again with another reading of the step, which is why it is
handed a function and does not simply return the predictions.
"""


class StepRun(Protocol):
    """What a source has noted of the user's own step on one batch. The caller fills in its ``output``."""

    output: Any


class FunctionChecks:
    """The checks that the prediction is a function of one case, and the same function as in the calibration.

    They need runs of their own on a copy of the module, so only the automatic route overrides these, which make none.
    Those that take a batch are called just after it has been measured.

    Attributes:
        learned: What the checks found out about the module. A later loop on the unchanged module gets it back.
    """

    learned: Any = None

    def __init__(self, model: Model) -> None:
        self._model = model

    @property
    def latest_copy(self) -> nn.Module | None:
        """The copy of the module that ran last, if any did."""
        return None

    def check_independence(self, batch: Batch) -> str:
        """Refuse a result that depends on its batch. Returns why that could not be checked, if it could not."""
        return ""

    def record(self, batch: Batch, behaviour: Behaviour, is_first: bool) -> None:
        """Add what a batch of the calibration shows to ``behaviour``."""

    def list_unchecked(self) -> list[str]:
        """List what a calibration's summary is to show as not checked."""
        return ["whether segment= stays the same function, and treats each case by itself"]

    def check_module(self) -> None:
        """Before the first batch, refuse a module that lacks the calibrated code."""

    def read_appearance(self) -> list[Any]:
        """Return what can be seen of the module without running it.

        While that stays the same, it is not checked again.
        """
        return checksum_module(self._model.module)

    def reuse(self, learned: Any) -> None:
        """Take over what an earlier loop has `learned`."""

    def check_same_function(self, batch: Batch, stored: Behaviour) -> str:
        """Refuse another function than the calibrated one. Returns a warning if that could not be checked."""
        return ""

    def find_doubts(self, stored: Behaviour, step_run: Any, predictions: Sequence[BatchPrediction]) -> dict[str, str]:
        """Return the warnings that the latest batch gives cause for, each under a key for its subject."""
        return {}


class Source(ABC):
    """Gets predictions from the user's module, for one loop.

    Each batch goes to `with_cases`, `measure` and `end_batch`, all within `working`. A ``step_run`` is what
    `around_step` or `run_real_prediction` gave for the same batch, and saves the source a run of its own.

    Attributes:
        checks: The checks that this source can make.
    """

    checks: FunctionChecks

    @property
    @abstractmethod
    def recipe(self) -> RecipeDraft:
        """How the prediction is obtained. A new one is filled in on the first batch."""

    @property
    def awaits_step(self) -> bool:
        """Whether ``predict_step`` has skipped every batch so far, so that another rule stands in for now."""
        return False

    @property
    def can_perturb_logits(self) -> bool:
        """Whether the logits can be perturbed on their way to the mask, as the paper's responses need."""
        return True

    @abstractmethod
    def working(self) -> AbstractContextManager[object]:
        """Return the context for our own work, as opposed to the user's step."""

    @abstractmethod
    def with_cases(self, batch: Batch, step_run: Any = None) -> Batch:
        """Return the batch in a form that knows how many rows it holds. Under ``segment=`` that takes a prediction."""

    @abstractmethod
    def measure(self, batch: Batch, step_run: Any, take: PredictionConsumer[T]) -> T:
        """Hand the batch's predictions to ``take``, and return its result."""

    @abstractmethod
    def end_batch(self, step_run: Any = None) -> None:
        """Free what was kept of the batch."""

    @abstractmethod
    def close(self) -> None:
        """Free what was kept for the loop."""

    def warnings(self) -> list[str]:
        """List where what has been measured is not, or may not be, the user's own prediction."""
        return []

    # Beside the user's own steps.

    @abstractmethod
    def around_step(self, step: str, values: Any) -> AbstractContextManager[StepRun | None]:
        """Return the context for the Trainer's run of a step on ``values``.

        It gives ``None`` if that run is of no use.
        """

    @abstractmethod
    def run_real_prediction(self, batch: Batch) -> StepRun | None:
        """Make the real prediction, on the user's own module, where Lightning does not make it."""

    @abstractmethod
    def build_output(self, predictions: Sequence[BatchPrediction]) -> Any:
        """Build what ``predict`` returns for a module with no ``predict_step``."""

    def suits_default_step(self, values: Any) -> bool:
        """Whether Lightning's own ``predict_step``, which calls the module on the whole batch, is the prediction."""
        return False

    def before_prediction(self, batch: Batch) -> None:  # noqa: B027
        """Do what must be done before a real prediction, which may skip a case from then on."""

    # For learning the directions.

    @abstractmethod
    def inspect_training_batch(self, batch: Batch, check: Callable[[BatchPrediction], None]) -> None:
        """Fill in the recipe on a training batch, and give its predictions to ``check``."""

    @abstractmethod
    def find_candidate_layers(self, batch: Batch) -> dict[str, float]:
        """Return the layers that ``"auto"`` screens, each with the share of the network that follows it."""

    @abstractmethod
    def compute_jacobians(
        self,
        batch: Batch,
        layers: Sequence[str],
        metrics: Mapping[str, MaskMetric],
        channel_axes: dict[str, int],
        turns: Mapping[str, Tensor],
    ) -> Iterator[tuple[slice, Jacobians]]:
        """Yield the summed Jacobians of some of the batch's rows at a time, after the slice of those rows.

        Args:
            batch: A training batch.
            layers: The layers to differentiate by.
            metrics: The metrics to differentiate.
            channel_axes: Each layer's channel axis. It is filled in for the layers that it lacks.
            turns: For each metric, which rows serve it.
        """

    @abstractmethod
    def read_images(self, batch: Batch) -> Iterator[Tensor]:
        """Yield the images of some of the batch's rows at a time, if they are known."""

    def fitting_warnings(self) -> list[str]:
        """List those of the `warnings` that matter although no case was measured."""
        return []

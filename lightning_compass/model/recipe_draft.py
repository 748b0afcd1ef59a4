"""The recipe while a loop is still finding it out.

Nobody tells the callback how a module predicts, so a calibration learns that bit by bit: which code to run on the first
batch, whether its output holds logits a little later, whether it post-processes perhaps only on the last. Those notes
go into a `RecipeDraft`. What is stored is the frozen `Recipe`, so a later loop's notes never reach a calibration. The
two share their lists, which are therefore replaced and never changed in place.
"""

from dataclasses import dataclass, field

from lightning_compass.store.recipe import LogitsLocation, MaskForm, Recipe, StatedParts


@dataclass
class RecipeDraft:
    """One loop's working copy of a `Recipe`, which explains each field. Here they are in the order of discovery."""

    # Chosen on the first batch.
    rule: str | None = None
    stops_at_binarisation: bool = False
    network: str | None = None
    call: int = 0
    has_windows: bool = False

    # Read from the first batch.
    image_path: list[str | int] | None = None
    target_path: list[str | int] | None = None
    batch_fields: int = 0
    mask_form: MaskForm | None = None

    # Read from the first output.
    has_logits: bool = True
    logits_location: LogitsLocation | None = None
    output_path: str | None = None
    scales_up: bool | None = None
    parts: StatedParts | None = None
    summed_layers: list[str] = field(default_factory=list)

    # Noted on whichever batch shows them.
    output_kind: str | None = None
    kind_at_binarisation: str | None = None
    is_post_processed: bool = False
    fallback_reason: str = ""
    is_fallback_told: bool = False

    # Only a calibration of format 1 has other values.
    follows_binarisations: bool = True
    sums_windows: bool = False

    @classmethod
    def from_recipe(cls, recipe: Recipe) -> "RecipeDraft":
        """Start from a calibration's recipe."""
        return cls(**vars(recipe))

    def freeze(self) -> Recipe:
        """Return the recipe as it stands, in the form that is stored."""
        return Recipe(**vars(self))

    def describe(self) -> str:
        """Say what is measured, as `Recipe.describe` does."""
        return self.freeze().describe()

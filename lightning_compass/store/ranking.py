"""The layers that ``layer="auto"`` weighed, as they are stored and shown."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LayerScore:
    """One row of `CompassCallback.ranking`, averaged over the metrics.

    It is measured on validation cases, if there were some, and else on training cases.

    Attributes:
        layer: Its name, or ``None`` for the logits.
        channels: The channels of its output.
        explained_variance: The first component's share of the summed Jacobians' second moment.
        replay_cost: The share of the network's multiplications that follow the layer.
        monotone: The share of cases with a monotone response. ``None`` for a layer that was not shortlisted.
        width: The ``linear`` response's width over split conformal prediction's. ``None`` if not measured.
        interval_score: The same for the interval score.
    """

    layer: str | None
    channels: int
    explained_variance: float
    replay_cost: float
    monotone: float | None = None
    width: float | None = None
    interval_score: float | None = None


class Ranking(list[LayerScore]):
    """A list of `LayerScore`, best first, that prints as a table."""

    def __str__(self) -> str:
        rows: list[tuple[str, ...]] = [
            ("layer", "channels", "explained variance", "share monotone", "replay cost", "width", "interval score")
        ]
        for each in self:
            shares = (each.explained_variance, each.monotone, each.replay_cost, each.width, each.interval_score)
            cells = ["-" if share is None else f"{share:.2f}" for share in shares]
            rows.append((each.layer or "(logits)", str(each.channels), *cells))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)

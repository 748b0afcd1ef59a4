"""Recording the layers that ``layer="auto"`` weighed, so that users can see why it chose as it did."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LayerScore:
    """One row of `CompassCallback.ranking`, averaged over the metrics.

    It is measured on validation cases if there were some. Without them, and under ``"endpoint"`` or ``"envelope"``, it
    is measured on training cases.

    Attributes:
        layer: Its name, or ``None`` for the logits.
        channels: The channels of its output.
        explained_variance: The first component's share of the summed Jacobians' second moment.
        replay_cost: The share of the network's multiplications that follow the layer.
        monotone: The share of cases with a monotone response. ``None`` for a layer that was not tried.
        width: The ``linear`` response's width over split conformal prediction's. ``None`` if not measured.
        interval_score: The same for the interval score.

    Examples:
        >>> row = LayerScore("decoder.3", channels=16, explained_variance=0.97, replay_cost=0.12)
        >>> row.width is None
        True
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
        table = [
            ["layer", "channels", "explained variance", "share monotone", "replay cost", "width", "interval score"]
        ]
        for row in self:
            cells = [row.layer or "(logits)", str(row.channels)]
            for share in (row.explained_variance, row.monotone, row.replay_cost, row.width, row.interval_score):
                cells.append("-" if share is None else f"{share:.2f}")
            table.append(cells)

        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = []
        for cells in table:
            padded = [cell.ljust(width) for cell, width in zip(cells, widths, strict=True)]
            lines.append("  ".join(padded).rstrip())
        return "\n".join(lines)

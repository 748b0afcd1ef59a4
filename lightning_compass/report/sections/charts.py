"""Drawing a validation's plots as pictures within the page. Their size does not grow with the number of cases."""

import io
import warnings
from collections.abc import Iterator
from html import escape

from lightning_compass import plots
from lightning_compass._optional import import_if_installed
from lightning_compass.report.pictures.drawing import as_data_address
from lightning_compass.report.validation.figures import MetricValidation

HOW_TO_GET_PLOTS = (
    "This page has no plots, since matplotlib is not installed. To get them, run pip install matplotlib, or install "
    "this package with the extra [plot], and write the report again."
)
_INCHES = (3.5, 3.0)
_DOTS_AN_INCH = 200
_STYLE = {
    "font.size": 9,
    "axes.titlesize": 9,
    "legend.fontsize": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def can_plot() -> bool:
    return import_if_installed("matplotlib") is not None


def draw_charts(metric: MetricValidation) -> Iterator[str]:
    """Yield one metric's plots. It needs matplotlib, so ask `can_plot` first."""
    from matplotlib import style
    from matplotlib.figure import Figure

    charts = {"Intervals against the truths": plots.plot_intervals}
    if metric.agreement is not None:
        charts["Bland-Altman plot"] = plots.plot_bland_altman
    if metric.evaluation.coverage_curve:
        charts["Promised against observed coverage"] = plots.plot_coverage_curve

    figures = []
    # The user's own style may be dark or need LaTeX. Going round pyplot needs no screen, and leaves no window open.
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # of a unit in a script that the font lacks
        for title, plot in charts.items():
            ax = Figure(figsize=_INCHES, layout="constrained").add_subplot()
            figure = plot(metric.evaluation, ax=ax)
            if metric.is_of_lesions and plot is plots.plot_intervals:  # whose title counts each lesion once
                ax.set(
                    xlabel="predicted lesions, sorted by the truth", title=f"Coverage {metric.observed.coverage:.1%}"
                )
            png = io.BytesIO()
            figure.savefig(png, format="png", dpi=_DOTS_AN_INCH)
            picture = f'<img alt="{title}, for {escape(metric.key)}" src="{as_data_address(png.getvalue())}">'
            figures.append(f"<figure>{picture}<figcaption>{title}</figcaption></figure>")
    yield f'<div class="figures">{"".join(figures)}</div>'

"""What the default spread adds to the ratios of `predict`: the time in its own functions, over the plain loop's.

Two whole loops differ by more than this from run to run, so the functions are timed where the loop calls them.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from networks import Segmenter, WindowedSegmenter, trained
from public_data import DATA_ROOT, read_cases
from speed_at_scale import ReturningLogits, lgg, loop
from timing import Run, seconds

from lightning_compass import CompassCallback, CompassWarning
from lightning_compass.conformal import alarms, cases
from lightning_compass.measure import one_prediction

TIMED = {
    one_prediction: ("as_labels_if_quicker", "image_on_grid", "measure_boundaries"),
    cases: ("apply_spread_formula",),
    alarms: ("warn_of_odd_structures", "warn_of_changed_signs"),
}


def seconds_in_the_spread(run: Run) -> float:
    times = []

    def timed(function: Callable[..., Any], is_generator: bool) -> Callable[..., Any]:
        def wrapper(*arguments: Any) -> Any:
            start = time.perf_counter()
            result = list(function(*arguments)) if is_generator else function(*arguments)
            times.append(time.perf_counter() - start)
            return result

        return wrapper

    with ExitStack() as stack:
        for module, names in TIMED.items():
            for name in names:
                stack.enter_context(patch.object(module, name, timed(getattr(module, name), module is alarms)))
        run()
    return sum(times)


def print_share(title: str, plain: Run, ours: Run, repeats: int) -> None:
    shares = [seconds_in_the_spread(ours) / seconds(plain) for _ in range(repeats)]
    print("| {} | {:.3f} ({:.3f} to {:.3f}) |".format(title, *np.quantile(shares, [0.5, 0.25, 0.75])), flush=True)


def calibrated(module: Segmenter, loader: Any) -> CompassCallback:
    compass = CompassCallback(alpha=0.5)
    compass.calibrate(module.eval(), loader)
    return compass


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA_ROOT)
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", CompassWarning)

    images = read_cases(arguments.data / "kvasir", "heldout", 208)
    net, _, scans = lgg(arguments.data)
    loops = {
        "2D images, the U-Net": (Segmenter(trained(arguments.data / "kvasir", "unet")), images.loader()),
        "2D images, the SegResNet": (Segmenter(trained(arguments.data / "kvasir", "segresnet")), images.loader()),
        "Windows, in a step that returns labels": (WindowedSegmenter(net), scans),
        "Windows, in a step that returns logits": (ReturningLogits(net), scans),
    }
    print("| `predict` on | Added |\n| --- | --- |")
    for title, (module, loader) in loops.items():
        ours = loop("predict", module, loader, calibrated(module, loader))
        print_share(title, loop("predict", module, loader), ours, arguments.repeats)

    module, loader = loops["2D images, the U-Net"]
    compass, singles = calibrated(module, loader), [{"image": image[None]} for image in images.images[:48]]
    print_share(
        "One 2D image a call",
        torch.no_grad()(lambda: [module.predict_step(batch, 0) for batch in singles]),
        lambda: [compass.predict(module, [batch]) for batch in singles],
        arguments.repeats,
    )


if __name__ == "__main__":
    main()

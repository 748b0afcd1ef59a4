"""The paper's comparison: width and coverage of each method over 100 calibration/test splits.

Results are cached in --cache, so an interrupted run goes on. Delete that folder after changing the package.
"""

import argparse
import json
import time
import warnings
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path

import baselines
import torch
from compare_tables import print_tables
from networks import Segmenter, trained
from public_data import DATA_ROOT, Cases, read_cases
from resplit import Method, Study, endpoint_methods, linear_spreads, scaled

from lightning_compass import Area, CompassCallback, CompassWarning, Volume

NETWORKS = ("kvasir/unet", "ebhi/unet", "kvasir/segresnet", "ebhi/segresnet", "hippocampus/unet")
LAYERS = {
    "unet": {"shallow": "model.2.0", "middle": "model.1", "deep": "model.1.submodule.1"},
    "segresnet": {"shallow": "up_layers.2", "middle": "up_layers.1", "deep": "up_layers.0"},
}
_KNOTS = 12


class Comparison:
    def __init__(self, folder: Path, architecture: str, most_cases: int) -> None:
        self.folder, self.architecture = folder, architecture
        self.module = Segmenter(trained(folder, architecture)).eval()
        self.train, self.heldout = read_cases(folder, "train"), read_cases(folder, "heldout", most_cases)
        self.metric = Area() if self.train.images.ndim == 4 else Volume()
        size = 200 if len(self.heldout) >= 400 else min(100, 2 * len(self.heldout) // 3)
        self.study = Study(_sizes(self.heldout), self.heldout.masks[0].numel(), size)
        self.notes: dict[str, str] = {}

    def jobs(self) -> dict[str, Callable[[], dict[str, Method]]]:
        jobs = {"baselines": self.baselines, "logits": partial(self.at_layer, "L", None)}
        for depth, layer in LAYERS[self.architecture].items():
            jobs[depth] = partial(self.at_layer, f"J {depth}", f"net.{layer}")
        return jobs | {f"components{count}": partial(self.with_components, count) for count in range(2, 6)}

    def baselines(self) -> dict[str, Method]:
        truth, net = self.study.truth, self.module.net
        fitted_on = _sizes(self.train), self._estimates(self.train)
        methods = {
            "Split CP": baselines.split_cp(truth, self.estimate),
            "Local": baselines.local(truth, self.estimate, *fitted_on),
            "Output-CQR": baselines.output_cqr(truth, self.estimate, *fitted_on),
        }
        if self.architecture == "unet" and isinstance(self.metric, Area):
            methods["Feature CP oracle (IBP)"] = baselines.feature_cp_oracle(truth, net, self.heldout.images)
            if (self.folder / "unet_triad.pt").exists():
                methods["E2E-CQR"] = baselines.e2e_cqr(truth, trained(self.folder, "unet_triad"), self.heldout.images)
        return methods

    def at_layer(self, name: str, layer: str | None) -> dict[str, Method]:
        compass = self._fitted(layer)
        by_response = {"linear": self._linear(compass)}
        compass.response = "endpoint"
        by_response["endpoint"] = endpoint_methods(
            compass, self.module, self.heldout.loader(), self.study, layer and _KNOTS
        )
        self.notes[name] = compass.summary()
        return {
            f"{name}, {response}" + ("" if is_symmetric else ", asymmetric"): method
            for response, methods in by_response.items()
            for is_symmetric, method in methods.items()
        }

    def with_components(self, count: int) -> dict[str, Method]:
        compass = self._fitted(f"net.{LAYERS[self.architecture]['deep']}", count)
        return {f"J deep, linear, {count} components": self._linear(compass)[True]}

    @cached_property
    def estimate(self) -> torch.Tensor:
        return self._estimates(self.heldout)

    def _estimates(self, cases: Cases) -> torch.Tensor:
        return linear_spreads(CompassCallback(metric=self.metric), self.module, cases.loader())[0]

    def _fitted(self, layer: str | None, n_components: int = 1) -> CompassCallback:
        compass = CompassCallback(layer, self.metric, n_components=n_components)
        if layer is not None:
            compass.fit_directions(self.module, self.train.loader())
        return compass

    def _linear(self, compass: CompassCallback) -> dict[bool, Method]:
        spreads = linear_spreads(compass, self.module, self.heldout.loader())
        return {is_symmetric: scaled(self.study.truth, *spreads, is_symmetric) for is_symmetric in (True, False)}


def _sizes(cases: Cases) -> torch.Tensor:
    return (cases.masks > 0).flatten(1).sum(1).double()


def run(network: str, data: Path, cache: Path, most_cases: int, only: list[str] | None) -> dict:
    name, architecture = network.split("/")
    comparison = Comparison(data / name, architecture, most_cases)
    results: dict = {"methods": {}, "notes": {}, "seconds": {}}
    for job, methods in comparison.jobs().items():
        if only and job not in only:
            continue
        path = cache / f"{name}-{architecture}-{len(comparison.heldout)}-{job}.json"
        if not path.exists():
            start, comparison.notes = time.perf_counter(), {}
            found = {label: comparison.study.results(method) for label, method in methods().items()}
            path.write_text(
                json.dumps({"methods": found, "notes": comparison.notes, "seconds": {job: time.perf_counter() - start}})
            )
        for part, values in json.loads(path.read_text()).items():
            results[part] |= values
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", default=NETWORKS, help="<data set folder>/<unet or segresnet>")
    parser.add_argument("--data", type=Path, default=DATA_ROOT)
    parser.add_argument("--cache", type=Path, default=Path("outputs/compare"))
    parser.add_argument("--cases", type=int, default=600, help="the most held-out cases to use")
    parser.add_argument("--only", nargs="+", help="some of the jobs, such as baselines and logits")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", CompassWarning)  # the tables show flooding, and the notes keep the warnings
    arguments.cache.mkdir(parents=True, exist_ok=True)
    print_tables(
        {
            each: run(each, arguments.data, arguments.cache, arguments.cases, arguments.only)
            for each in arguments.networks
        }
    )


if __name__ == "__main__":
    main()

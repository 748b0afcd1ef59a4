"""What to use: each setting's width and interval score over split conformal prediction's, at alpha 0.1.

Held-out patients are drawn into validation cases, which only choose, and the rest is split 100 times into calibration
and test. That is repeated for several draws. Results are cached in --cache; delete it after changing the package.
"""

import argparse
import json
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from compare_tables import markdown
from networks import Ensemble, Segmenter, WindowedSegmenter, trained
from public_data import DATA_ROOT, read_cases, read_scans
from resplit import SPLITS, scaled
from torch import Tensor
from torch.utils.data import DataLoader

from lightning_compass import Area, CompassCallback, CompassWarning, Volume
from lightning_compass.conformal.quality import compute_interval_scores, compute_worst_fifth_coverage

ALPHA, DRAWS = 0.1, 3
SETTINGS = {
    "`layer=None`": {},
    '`"auto"`, training data only': {"layer": "auto"},
    '`"auto"`': {"layer": "auto"},
    '`"auto"`, `tta`': {"layer": "auto", "response": "tta"},
}
FAMILIES = {
    "Four 2D networks": ["kvasir/unet", "ebhi/unet", "kvasir/segresnet", "ebhi/segresnet"],
    "ACDC and LGG": ["acdc", "lgg"],
    "Two ensembles": ["kvasir/ensemble", "ebhi/ensemble"],
    "Hippocampus": ["hippocampus"],
}


@dataclass
class Task:
    """``patients`` holds each held-out patient's rows. Every patient has ``cases_each`` cases."""

    module: Segmenter
    train: list[dict]
    patients: list[list[dict]]
    validation: int
    calibration: int
    batch_size: int
    metrics: dict
    options: dict = field(default_factory=dict)
    cases_each: int = 1

    def loader(self, patients: list[list[dict]]) -> DataLoader:
        return DataLoader([row for rows in patients for row in rows], self.batch_size)


@cache
def task_of(name: str, data: Path) -> Task:
    folder = data / name.split("/")[0]
    if name == "acdc":
        train, heldout = (read_scans(folder, split) for split in ("train", "heldout"))
        patients = [_slices(heldout[index : index + 2]) for index in range(0, len(heldout), 2)]
        metrics = Volume.per_class(["background", "right ventricle", "myocardium", "left ventricle"])
        return Task(
            Segmenter(trained(folder, "unet")), _slices(train), patients, 15, 40, 32, metrics, {"case": "id"}, 2
        )
    if name == "lgg":
        train, heldout = (read_scans(folder, split) for split in ("train", "heldout"))
        return Task(
            WindowedSegmenter(trained(folder, "unet")), train, [[each] for each in heldout], 15, 39, 1, {"": Volume()}
        )
    train, heldout = (
        list(map(cases.__getitem__, range(len(cases))))
        for cases in (read_cases(folder, "train"), read_cases(folder, "heldout", 700))
    )
    patients = [[each] for each in heldout]
    if name == "hippocampus":
        metrics = {"anterior": Volume(1), "posterior": Volume(2), "total": Volume()}
        return Task(Segmenter(trained(folder, "unet")), train, patients, 40, 99, 2, metrics)
    module = Ensemble(folder) if name.endswith("ensemble") else Segmenter(trained(folder, name.split("/")[1]))
    return Task(module, train, patients, 100, 200, 16, {"": Area()})


def _slices(scans: list[dict]) -> list[dict]:
    return [
        {"image": image, "label": label, "id": scan["id"]}
        for scan in scans
        for image, label in zip(scan["image"].unbind(-1), scan["label"].unbind(-1), strict=True)
    ]


def spreads_of(task: Task, setting: str, validation: list[int]) -> dict[str, dict]:
    """Every held-out case's truth, estimate, range and spreads. Those of the validation cases are not used later."""
    compass = CompassCallback(
        metric={name or "size": each for name, each in task.metrics.items()}, **task.options, **SETTINGS[setting]
    )
    if compass.layer:
        held = task.loader([task.patients[index] for index in validation]) if "training" not in setting else None
        compass.fit_directions(task.module, DataLoader(task.train, task.batch_size), val_loader=held)
    beta, found = 2.0**-20, {}
    for name, each in compass.intervals_at(task.module, task.loader(task.patients), [beta, torch.inf]).items():
        down, up = each.estimate - each.lower[:, 0], each.upper[:, 0] - each.estimate
        directions = compass.directions.get(name)
        model = directions and directions.spread_model
        found[name] = {
            "columns": [each.estimate, (down / beta).clamp(min=1e-9), (up / beta).clamp(min=1e-9), each.upper[:, 1]],
            "choice": f"{(directions and directions.layer) or 'logits'}{f' x{model.strength:g}' if model else ''}",
        }
    return found


def truths_of(task: Task) -> dict[str, Tensor]:
    found = {}
    for name, metric in task.metrics.items():
        classes, sizes = metric.regions[0].classes, {}
        for index, rows in enumerate(task.patients):
            for row in rows:
                mask = row["label"] > 0 if classes is None else row["label"] == classes[0]
                sizes[index, row.get("id")] = sizes.get((index, row.get("id")), 0) + int(mask.sum())
        found[name or "size"] = torch.tensor(list(sizes.values()), dtype=torch.float64)
    return found


def figures(task: Task, truth: Tensor, columns: list[Tensor], others: Tensor, seed: int) -> np.ndarray:
    """Width, interval score, coverage and the worst fifth's coverage: for the method, and for split conformal."""
    estimate, down, up, highest = columns
    methods = scaled(truth, estimate, down, up), scaled(truth, estimate, torch.ones_like(up), torch.ones_like(up))
    generator, totals = torch.Generator().manual_seed(seed), np.zeros((2, 4))
    covered: list[list[Tensor]] = [[], []]
    tested = []
    for _ in range(SPLITS):
        order = others[torch.randperm(len(others), generator=generator)]
        rows = (task.cases_each * order[:, None] + torch.arange(task.cases_each)).flatten()
        old, new = rows.tensor_split([task.cases_each * task.calibration])
        tested.append(new)
        for index, method in enumerate(methods):
            lower, upper = (bound.clamp(min=0).minimum(highest[new]) for bound in method(old, new, ALPHA))
            totals[index, :2] += [
                float((upper - lower).mean()),
                float(compute_interval_scores(lower, upper, truth[new], ALPHA).mean()),
            ]
            covered[index].append((lower <= truth[new]) & (truth[new] <= upper))
    for index, flags in enumerate(map(torch.cat, covered)):
        totals[index, 2:] = (
            float(flags.double().mean()),
            compute_worst_fifth_coverage(estimate[torch.cat(tested)], flags),
        )
    return totals


def study(name: str, setting: str, data: Path) -> dict[str, dict]:
    task = task_of(name, data)
    truths, results, found = truths_of(task), {}, None
    for draw in range(DRAWS):
        order = torch.randperm(len(task.patients), generator=torch.Generator().manual_seed(draw))
        if found is None or (SETTINGS[setting] and "training" not in setting):
            found = spreads_of(task, setting, order[: task.validation].tolist())
        for metric, each in found.items():
            own = results.setdefault(metric, {"figures": np.zeros((2, 4)), "choices": []})
            own["figures"] += figures(task, truths[metric], each["columns"], order[task.validation :], draw) / DRAWS
            own["choices"].append(each["choice"])
    return {
        name if metric == "size" else f"{name} {metric}": {
            "width": each["figures"][0, 0] / each["figures"][1, 0],
            "score": each["figures"][0, 1] / each["figures"][1, 1],
            "coverage": each["figures"][0, 2],
            "worst fifth": each["figures"][0, 3],
            "split CP worst fifth": each["figures"][1, 3],
            "choices": each["choices"],
        }
        for metric, each in results.items()
    }


def cached(path: Path, compute: Callable[[], dict]) -> dict:
    if not path.exists():
        path.write_text(json.dumps(compute()))
    return json.loads(path.read_text())


def plot(results: dict[str, dict[str, dict]], path: Path) -> None:
    from matplotlib.figure import Figure

    rows = list(results["`layer=None`"])
    figure = Figure(figsize=(9, 1.2 + 0.3 * len(rows)), layout="constrained")
    axes = figure.subplots(1, 2, sharey=True)
    for ax, (key, title) in zip(axes, {"width": "Width", "score": "Interval score"}.items(), strict=True):
        ax.axvline(1, color="#777777", linestyle="--")
        for (setting, found), marker, colour in zip(
            results.items(), "os^D", ("#777777", "#56B4E9", "#0072B2", "#D55E00"), strict=False
        ):
            points = [(each[key], rows.index(row)) for row, each in found.items()]
            ax.plot(*zip(*points, strict=True), marker, color=colour, alpha=0.85, label=setting.replace("`", ""))
        ax.set_xlabel(f"{title}, over split conformal prediction's")
        ax.grid(axis="y", alpha=0.3)
    axes[0].set_yticks(range(len(rows)), rows)
    axes[0].invert_yaxis()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", default=[name for names in FAMILIES.values() for name in names])
    parser.add_argument("--data", type=Path, default=DATA_ROOT)
    parser.add_argument("--cache", type=Path, default=Path("outputs/sharpness"))
    parser.add_argument("--no-tta", action="store_true", help="leave out the slowest setting")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", CompassWarning)
    arguments.cache.mkdir(parents=True, exist_ok=True)
    results: dict[str, dict[str, dict]] = {}
    for name in arguments.networks:
        for index, setting in enumerate(SETTINGS):
            if "tta" not in setting or (name in FAMILIES["Four 2D networks"] and not arguments.no_tta):
                path = arguments.cache / f"{name.replace('/', '-')}-{index}.json"
                results.setdefault(setting, {}).update(cached(path, partial(study, name, setting, arguments.data)))

    def cell(setting: str, rows: list[str], *keys: str) -> str:
        found = [results[setting][row] for row in rows if row in results[setting]]
        return " / ".join(f"{np.mean([each[key] for each in found]):.3f}" for key in keys) if found else ""

    rows, auto = list(results["`layer=None`"]), '`"auto"`'
    groups = {family: [row for row in rows if row.split()[0] in names] for family, names in FAMILIES.items()}
    header = ["Width / interval score", *results, "Coverage", "Worst fifth, ours / split CP"]
    for table in (groups, {row: [row] for row in rows}):
        lines = [
            [
                title,
                *(cell(each, own, "width", "score") for each in results),
                cell(auto, own, "coverage"),
                cell(auto, own, "worst fifth", "split CP worst fifth"),
            ]
            for title, own in table.items()
        ]
        print(markdown(header, lines), "\n")
    print(
        markdown(
            ["Choices", *results],
            [[row, *(", ".join(each.get(row, {}).get("choices", [])) for each in results.values())] for row in rows],
        )
    )
    plot(results, arguments.cache / "sharpness.png")


if __name__ == "__main__":
    main()

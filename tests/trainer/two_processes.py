"""Runs the jobs of test_devices.py under the strategy named on the command line, and saves each rank's results."""

import re
import sys
import warnings
from pathlib import Path

import lightning
import pytorch_lightning
import torch
from lightning.pytorch.strategies import DDPStrategy
from monai.data import list_data_collate
from stating import Quiet, as_lists, logits, of_many_sizes, one_by_one
from torch.utils.data import DistributedSampler, IterableDataset
from toys import CALIBRATION, LAYER, NEW, TRAIN, Model, Steps, lesions, loader, trained_net, trainer

from lightning_compass import CompassCallback, Derived, Guarantee, IntervalWriter, Lesions, Outline, Volume

SHIFTED = [case | {"image": case["image"] + 0.3} for case in lesions(41, seed=8)]


class Frozen(Model):
    """Its weights stay, since two processes would train them differently from one."""

    def __init__(self):
        super().__init__(trained_net())
        self.net.side.requires_grad_(False)
        self.net.unused.requires_grad_(False)
        self.net.first[1].momentum = 0

    def on_validation_batch_end(self, *_):
        assert torch.is_inference_mode_enabled() or self.trainer.num_nodes == 1

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0)


class OtherPackage(Steps, pytorch_lightning.LightningModule):
    pass


class OnlyPredicting(Frozen):
    def validation_step(self, batch, batch_idx):
        pass

    test_step = validation_step


class SavingOnOneRank(OnlyPredicting):
    def predict_step(self, batch, batch_idx):
        mask = torch.max_pool2d((self(batch["image"]) > 0.3).float(), 3, 1, 1)
        if self.trainer.is_global_zero:
            torch.save(mask, "never.pt")
        return mask


class Gathering(OnlyPredicting):
    def predict_step(self, batch, batch_idx):
        mask = self(batch["image"]) > 0.3
        self.all_gather(mask.sum())
        return mask


def rank_and_size():
    return (torch.distributed.get_rank(), 2) if torch.distributed.is_initialized() else (0, 1)


class SelfSharding(IterableDataset):
    """Gives the second rank the last ``cases`` only."""

    def __init__(self, cases):
        self.cases = cases

    def __iter__(self):
        rank, size = rank_and_size()
        cut = len(CALIBRATION) - self.cases
        return iter(CALIBRATION if size == 1 else CALIBRATION[cut:] if rank else CALIBRATION[:cut])


def grouped(cases):
    return [case | {"site": index % 2} for index, case in enumerate(cases)]


def main_job(folder, options, **arguments):
    model, compass, path = Frozen(), CompassCallback(**arguments), folder / f"{len(arguments)}.csv"
    run = trainer(compass, IntervalWriter(path), **options)
    run.fit(model, loader(TRAIN[:31], 4, shuffle=True))
    directions = compass.directions["area"]
    logged = run.validate(model, loader(grouped(CALIBRATION), 4), verbose=False)[0]
    logged |= run.test(model, loader(grouped(NEW), 3), verbose=False)[0]
    run.predict(model, loader(grouped(NEW), 3), return_predictions=False)
    run.strategy.barrier()
    page = folder / f"{len(arguments)} on {run.global_rank}.html"
    compass.report(page)
    pictured = re.findall(r"</svg><figcaption>(\d+),", page.read_text("utf-8"))
    assert len(pictured) >= 6 or "segment" in arguments  # which gives no image
    return {
        "pictured": torch.tensor(list(map(int, pictured))),
        "curve": torch.tensor(compass.evaluation["area"].coverage_curve),
        "directions": [directions.components, directions.probe, directions.floor, directions.cases],
        "ranking": [each.width or 0 for each in compass.ranking],
        "scores": compass.scores["area"].symmetric,
        "logged": logged,
        "evaluation": compass.evaluation["area"].interval.upper,
        **({"csv": table(path)} if run.node_rank == 0 else {}),
    }


def table(path):
    rows = [line.split(",") for line in path.read_text("utf-8-sig").splitlines()[1:]]
    return torch.tensor([[float(row[column]) for column in (0, 2, 3, 4)] for row in rows])


def calibration_on(options, cases, kind=Frozen, **more):
    model, compass = kind(), CompassCallback(alpha=0.5)
    run = trainer(compass, **options, **more)
    run.validate(model, cases, verbose=False)
    run.test(model, cases, verbose=False)
    return [compass.scores["area"].symmetric.sort().values, compass.evaluation["area"].interval.upper.sort().values]


def one_case(folder, options):
    model, compass = Frozen(), CompassCallback(LAYER, alpha=0.5)
    run = trainer(compass, IntervalWriter(folder / "one.csv"), **options)
    run.fit(model, loader(TRAIN[:1]))
    run.validate(model, loader(CALIBRATION[:1]), verbose=False)
    run.predict(model, loader(SelfSharding(0)), return_predictions=False)
    run.strategy.barrier()
    return table(folder / "one.csv")


def weighted(folder, options):
    model, compass = Frozen(), CompassCallback(LAYER, alpha=0.3)
    compass.fit_directions(model, loader(TRAIN))
    run = trainer(compass, IntervalWriter(folder / "weighted.csv"), **options)
    run.validate(model, loader(CALIBRATION), verbose=False)
    sampler = DistributedSampler(SHIFTED) if torch.distributed.is_initialized() else None
    report = compass.adapt(model, loader(SHIFTED, sampler=sampler))
    run.predict(model, loader(SHIFTED), return_predictions=False)
    run.strategy.barrier()
    return [report.effective_sample_size, table(folder / "weighted.csv")]


def items_with_several_rows(folder, options):
    """Thirteen items of one to three rows, so one rank's last item is padding."""
    items = [CALIBRATION[3 * index : 3 * index + 1 + index % 3] for index in range(13)]
    compass, cases = CompassCallback(), loader(items, 3, collate_fn=list_data_collate)
    run = trainer(compass, IntervalWriter(folder / "items.csv"), **options)
    run.validate(Frozen(), cases, verbose=False)
    run.predict(Frozen(), loader(items, 1, collate_fn=list_data_collate), return_predictions=False)
    run.strategy.barrier()
    return [compass.scores["area"].truth.sort().values, table(folder / "items.csv")]


def patients(folder, options):
    rows = [case | {"patient": index % 13, "side": index // 13 % 2} for index, case in enumerate(CALIBRATION)]
    metrics = {"a": Volume(where={"side": 0}), "b": Volume(where={"side": 1}), "gap": Derived(lambda a, b: a - b)}
    compass = CompassCallback(metric=metrics, case="patient")
    run = trainer(IntervalWriter(folder / "patients.csv"), compass, **options)
    run.validate(Frozen(), loader(rows, 4), verbose=False)
    logged = run.test(Frozen(), loader(rows, 4), verbose=False)[0]
    run.predict(Frozen(), loader(rows, 5), return_predictions=False)
    run.strategy.barrier()
    return [logged, table(folder / "patients.csv"), compass.predicted["gap"].typicality]


def each_lesion(options):
    compass = CompassCallback(alpha=0.2, guarantee=Guarantee("site"), lesions=Lesions())
    run = trainer(compass, **options)
    run.validate(Frozen(), loader(grouped(CALIBRATION), 4), verbose=False)
    logged = run.test(Frozen(), loader(grouped(NEW), 3), verbose=False)[0]
    run.predict(Frozen(), loader(grouped(NEW), 3), return_predictions=False)
    tables = [results["lesions"].to_pandas() for results in (compass.predicted, compass.evaluation)]
    numbers = [torch.tensor(own.drop(columns=["metric", "unit"]).to_numpy(float)) for own in tables]
    return [logged, *numbers, compass.predicted["missed_lesions"].upper]


def lists_and_a_file(folder, options):
    """A second callback knows the calibration only from its file. One rank's last case is padding."""
    arguments = {"segment": one_by_one, "calibration_file": folder / "calibration.json"}
    calibration, new = (loader(of_many_sizes(count, count), 4, collate_fn=as_lists) for count in (21, 7))
    trainer(CompassCallback(**arguments), **options).validate(OnlyPredicting(), calibration, verbose=False)
    run = trainer(CompassCallback(**arguments), IntervalWriter(folder / "lists.csv"), **options)
    run.predict(Quiet(), new, return_predictions=False)
    run.strategy.barrier()
    return table(folder / "lists.csv")


def other_package(options):
    compass = CompassCallback()
    trainer(compass, kind=pytorch_lightning.Trainer, **options).validate(
        OtherPackage(), loader(CALIBRATION), verbose=False
    )
    return compass.beta


def jobs(folder, strategy):
    options = {} if strategy == "auto" else {"devices": 2, "strategy": strategy}
    if strategy == "forkserver":
        return {
            "padding": calibration_on(
                {"devices": 2, "strategy": DDPStrategy(start_method=strategy)}, loader(CALIBRATION)
            )
        }
    if strategy == "nodes":
        options = {"num_nodes": 2, "strategy": "ddp"}
        # Lightning turns inference mode off for Gloo, but not for NCCL.
        lightning.pytorch.loops.utilities._distributed_is_initialized = lambda: False
    results = {
        "main job": main_job(
            folder, options, layer=LAYER, n_components=2, guarantee=Guarantee("site"), outline=Outline()
        ),
        "lesions": each_lesion(options),
    }
    if strategy in ("ddp_spawn", "ddp_notebook", "nodes"):  # spawning is slow, and ddp_notebook is ddp_fork
        return results
    return results | {
        "auto": main_job(folder, options, layer="auto"),
        "segment": main_job(folder, options, layer="auto", segment=logits, alpha=0.2),
        "segment on lists": lists_and_a_file(folder, options),
        "endpoint": main_job(folder, options, layer=LAYER, response="endpoint"),
        "padding": calibration_on(options, loader(CALIBRATION)),
        "items": items_with_several_rows(folder, options),
        "patients": patients(folder, options),
        "one case": one_case(folder, options),
        "uneven ranks": calibration_on(options, loader(SelfSharding(5), 4)),
        "a write on one rank": calibration_on(options, loader(CALIBRATION, 4), SavingOnOneRank),
        "a collective": calibration_on(options, loader(SelfSharding(5), 4), Gathering),
        "empty stream": calibration_on(options, loader(SelfSharding(0), 4)),
        "no sampler": calibration_on(options, loader(CALIBRATION), use_distributed_sampler=False),
        "weights": weighted(folder, options),
        "other package": other_package(options),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    found = jobs(Path(), sys.argv[1])
    torch.save(found, f"rank{rank_and_size()[0]}.pt")

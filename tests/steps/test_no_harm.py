"""Steps that save, count, log and draw, through every verb and response."""

import shutil
from itertools import product
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.loggers import CSVLogger
from monai import transforms
from monai.data import DataLoader, Dataset, MetaTensor, decollate_batch
from stepping import STEPS, Stepping, largest, layers, windows
from stored_formats import FIXTURES, cases
from stored_steps import jobs, numbers, opened
from toys import (
    CALIBRATION,
    LAYER,
    NEW,
    RESPONSES,
    TRAIN,
    Model,
    allows_odd_structures,
    areas,
    assert_same,
    calibrated,
    loader,
    predicted,
    reuses_calibration_cases,
    stacked,
    tolerating,
    trainer,
)

from lightning_compass import Area, CompassCallback, CompassWarning, IntervalWriter, is_measuring, join_intervals

STOPPED = r"about to write.*is_measuring\(\).*segment="


def named(cases, prefix):
    return [case | {"name": f"{prefix}{index}"} for index, case in enumerate(cases)]


TRAINING, LABELLED, UNSEEN = named(TRAIN[:16], "train"), named(CALIBRATION[:16], "case"), named(NEW[:6], "new")


class Busy(Model):
    """``seen`` is outside the module, and so shows every run that gets past the cut."""

    def __init__(self, seen, asks):
        super().__init__()
        self.asks, self.note = asks, seen.append
        self.calls, self.sizes, self.heat = 0, {}, np.zeros((16, 16))
        self.net.register_buffer("passes", torch.zeros((), dtype=torch.int64))
        self.net.register_forward_pre_hook(lambda net, inputs: (net.passes.add_(1), inputs)[1])

    def validation_step(self, batch, batch_idx):
        self.log("loss", self.training_step(batch, batch_idx) + torch.rand(()), batch_size=1)

    test_step = validation_step

    def predict_step(self, batch, batch_idx):
        self.calls += 1
        self.logger.log_metrics({"calls": self.calls})
        masks = []
        for name, logits in zip(batch["name"], self(batch["image"] + 0.01 * torch.randn(())), strict=True):
            masks.append(mask := largest((logits[0] > 0).numpy()))
            self.note(name)
            self.heat += mask
            self.sizes[name] = mask.sum() + np.random.rand()
            if not (self.asks and is_measuring()):
                np.save(f"masks/{name}.npy", mask)
        return np.stack(masks)


def whole_job(compass, asks):
    """What is left on the disk, on the module and in the random streams; and the cases that got past the cut."""
    shutil.rmtree("masks", ignore_errors=True)
    Path("masks").mkdir()
    for case in (*TRAINING, *LABELLED):
        np.save(f"masks/{case['name']}.npy", case["label"])
    lightning.seed_everything(0, verbose=False)
    model, logger = Busy(seen := [], asks), CSVLogger("logs")
    run = trainer(*[compass] * bool(compass), logger=logger, log_every_n_steps=1)
    run.fit(model, loader(TRAINING, 4))
    assert seen == []
    run.validate(model, loader(LABELLED, 4), verbose=False)
    run.predict(model, loader(UNSEEN[:3]))
    run.test(model, loader(LABELLED, 4), verbose=False)
    in_loops = list(seen)
    if compass is None:
        run.predict(model, loader(UNSEEN[3:]))
    else:
        compass.fit_directions(model, loader(TRAINING, 4))
        compass.calibrate(model, loader(named(CALIBRATION[:20], "case"), 20))
        compass.test(model, loader(LABELLED[:4]))
        compass.sweep(model, loader(UNSEEN[:2]))
        compass.intervals_at(model, loader(UNSEEN[:2]), [1])
        compass.shift_p_value(model, loader(UNSEEN))
        compass.adapt(model, loader(named(CALIBRATION[19:], "other"), 20))
        compass.undo_adapt()
        compass.predict(model, loader(UNSEEN[3:]))
    logger.save()
    left = {
        "files": {path.name: path.read_bytes() for path in Path("masks").iterdir()},
        "module": (model.calls, model.sizes, model.heat.tolist(), model.training),
        "weights": {name: each.tolist() for name, each in model.state_dict().items()},
        "draws": (float(torch.rand(())), np.random.rand()),
    }
    rows = np.genfromtxt(logger.experiment.metrics_file_path, delimiter=",", names=True)
    left["logged"] = [rows[key][~np.isnan(rows[key])].tolist() for key in ("calls", "loss")]
    return left, in_loops


@pytest.mark.parametrize("asks", [False, True], ids=["always saves", "asks is_measuring"])
@pytest.mark.parametrize(("response", "layer"), [*product(RESPONSES, (None, LAYER)), ("linear", "auto")])
@reuses_calibration_cases
def test_the_disk_and_the_module_end_as_they_do_without_the_callback(response, layer, asks):
    expected = whole_job(None, asks)[0]
    with tolerating(), tolerating("overlap too little", *([] if asks else [STOPPED, "another mask"])):
        found, seen = whole_job(CompassCallback(layer, response=response, alpha=0.2), asks)
    assert found == expected
    if asks and response in ("linear", "tta"):  # the whole step ran once on each real batch, and on nothing else
        assert seen == [case["name"] for case in (*LABELLED, *UNSEEN[:3], *LABELLED)]


class Saving(Stepping):
    def validation_step(self, batch, batch_idx):
        pass

    test_step = validation_step


def cleaned(logits):
    return np.stack([largest(each) for each in (logits[:, 0] > 0.5).numpy()])


def at_its_cut(**arguments):
    model = Saving(lambda m, x, b: m(x) > 0.5)
    with tolerating():
        return predicted(calibrated(model, LABELLED, TRAINING, **arguments), model, UNSEEN)


def save_each(module, image, batch):
    for name, logits in zip(batch["name"], module(image), strict=True):
        torch.save(torch.from_numpy(cleaned(logits[None])), f"{name}.pt")


def save_late(module, image, batch):
    masks = cleaned(module(image))
    if "case15" in batch["name"]:
        np.save("late.npy", masks)
    return masks


@pytest.mark.parametrize("step", [save_each, save_late])
@pytest.mark.parametrize("response", RESPONSES)
@layers
def test_a_step_that_saves_has_all_its_cases_measured_at_the_cut_with_one_warning(layer, response, step):
    with pytest.warns(CompassWarning) as caught:
        compass = calibrated(model := Saving(step), LABELLED, TRAINING, layer=layer, response=response)
    assert len([each for each in caught if "is_measuring" in str(each.message)]) == 1
    assert list(Path().iterdir()) == []
    assert torch.equal(compass.scores["area"].estimate, areas(model.eval()(stacked(LABELLED)) > 0.5))
    assert "predict_step as far as its threshold at 0.5" in compass.summary()
    with tolerating(), tolerating("another mask"):
        assert_same(predicted(compass, model, UNSEEN), at_its_cut(layer=layer, response=response), rtol=0.01)


@allows_odd_structures
def test_predict_warns_where_the_returned_mask_is_not_the_measured_one():
    with tolerating(STOPPED):
        compass = calibrated(model := Saving(save_late), LABELLED)
    with pytest.warns(CompassWarning, match="returns another mask"):
        predicted(compass, model, named(CALIBRATION, "new"))


def test_scores_saved_before_the_cut_are_measured_as_they_were_saved():
    def step(module, image, batch):
        torch.save(logits := module(image), "logits.pt")
        return 2 * logits - 1

    with pytest.warns(CompassWarning, match=STOPPED):
        compass = calibrated(model := Saving(step))
    with tolerating("another mask"):
        assert_same(predicted(compass, model), predicted(calibrated(Model()), Model()))


def test_a_step_that_writes_before_its_network_gets_the_next_rule():
    def step(module, image, batch):
        Path("out").mkdir(exist_ok=True)
        return module(image)

    with pytest.warns(CompassWarning, match=STOPPED):
        compass = calibrated(model := Saving(step))
    assert not Path("out").exists()
    assert_same(predicted(compass, model), predicted(calibrated(Model()), Model()))


@pytest.mark.parametrize("batch_size", [1, 3])
def test_monais_inversion_and_saving_are_measured_in_the_scans_own_space(batch_size):
    class Inverting(Model):
        def __init__(self):
            super().__init__()
            self.before = transforms.Compose([transforms.Resized("image", (12, 12))])
            invert, save = transforms.Invertd("pred", self.before, "image", nearest_interp=False), transforms.SaveImaged
            self.after = transforms.Compose(
                [invert, transforms.AsDiscreted("pred", threshold=0.0), save("pred", output_dir="out")]
            )

        def predict_step(self, batch, batch_idx):
            return [self.after(case)["pred"] for case in decollate_batch(batch | {"pred": self(batch["image"])})]

        def validation_step(self, batch, batch_idx):
            pass

    affine, model, compass = (
        torch.diag(torch.tensor([0.5, 0.7, 1, 1])),
        Inverting(),
        CompassCallback(metric=Area(unit="mm2")),
    )
    scans = [{key: MetaTensor(each, affine) for key, each in case.items()} for case in CALIBRATION[:12]]
    scans = DataLoader(Dataset(scans, model.before), batch_size=batch_size)
    with pytest.warns(CompassWarning, match=STOPPED):
        trainer(compass).validate(model, scans, verbose=False)
    assert not Path("out").exists()
    batches = trainer(compass).predict(model, scans)
    expected = torch.tensor([0.35 * float(mask.sum()) for each in batches for mask in each["prediction"]]).double()
    for found in (join_intervals(batches)["area"], compass.scores["area"]):
        torch.testing.assert_close(found.estimate, expected, rtol=1e-5, atol=0)


def resuming(module, image, batch):
    if all(Path(f"{name}.npy").exists() for name in batch["name"]):
        return None
    masks = module(image) > 0.5
    for name, mask in zip(batch["name"], masks, strict=True):
        np.save(f"{name}.npy", mask.numpy()) if not is_measuring() else None
    return masks


@pytest.mark.parametrize("response", RESPONSES)
@layers
def test_finished_cases_keep_their_place_and_get_no_number(layer, response):
    for name in ("new2", "new3"):
        np.save(f"{name}.npy", 0)
    with tolerating():
        compass = calibrated(model := Saving(resuming), LABELLED, TRAINING, layer=layer, response=response)
        batches = trainer(compass, IntervalWriter("out.csv", "name")).predict(model, loader(UNSEEN, 2))
    found, expected = join_intervals(batches)["area"], at_its_cut(layer=layer, response=response)["area"]
    assert batches[1]["prediction"] is None
    for part in ("estimate", "lower", "upper", "typicality"):
        wanted = getattr(expected, part).index_fill(0, torch.tensor([2, 3]), torch.nan)
        torch.testing.assert_close(getattr(found, part), wanted, equal_nan=True, rtol=0.01, atol=0)
    assert Path("out.csv").read_text().splitlines()[3].startswith("new2,area,,,,")


def test_a_resumed_job_keeps_the_table_rows_of_its_finished_cases():
    compass = calibrated(model := Saving(resuming), LABELLED)
    for path, ends in (("resumed.csv", (4, 6)), ("whole.csv", (6,))):
        for file in Path().glob("*.npy"):
            file.unlink()
        for end in ends:
            trainer(compass, IntervalWriter(path, "name")).predict(model, loader(UNSEEN[:end], 2))
    assert Path("resumed.csv").read_text() == Path("whole.csv").read_text()


def test_calibration_cases_that_the_step_skips_are_left_out_even_the_first():
    for index in range(4):
        np.save(f"case{index}.npy", 0)
    with pytest.warns(CompassWarning, match="skipped 4 rows"):
        compass = calibrated(model := Saving(resuming), LABELLED, batch_size=4)
    assert torch.equal(compass.scores["area"].estimate, areas(model.eval()(stacked(LABELLED[4:])) > 0.5))


def test_a_layer_that_needs_the_step_again_names_the_remedy_for_skipping():
    model = Saving(lambda m, x, b: resuming(lambda image: windows(m, image), x, b))
    with pytest.raises(ValueError, match=r"skips a case.*is_measuring"):
        predicted(calibrated(model, LABELLED, layer=LAYER), model, UNSEEN)


def test_a_stored_calibration_of_a_step_that_saves():
    def saving(module, image):
        np.save("mask.npy", masks := opened(module, image))
        return masks

    (module, compass), folder = jobs()["patients"], FIXTURES / "format_2" / "steps"
    compass.load(folder / "patients.json")
    expected, module.step = numbers(module, compass), saving
    assert numbers(module, compass) == expected
    Path("mask.npy").unlink()
    with pytest.warns(CompassWarning, match="measured at the step's binarisation"), tolerating():
        compass.test(module, loader(cases(200, 6)))
    (compass := jobs()["post_processed"][1]).load(folder / "post_processed.json")
    with pytest.raises(ValueError, match=r"cannot be given safely.*is_measuring"):
        compass.test(module, loader(cases(200, 6)))
    assert not Path("mask.npy").exists()
    with pytest.raises(ValueError, match=r"cannot be given safely.*is_measuring"):
        numbers(module, compass)


@pytest.mark.parametrize("name", ["windows", "flips", "labels", "decollated"])
def test_a_shifted_run_ends_at_the_cut(name):
    finished = []

    def step(module, image, batch):
        mask = STEPS[name][0](module, image, batch)
        finished.append(len(image))
        return mask

    compass = calibrated(model := Stepping(step), layer=LAYER)
    predicted(compass, model)
    assert sum(finished) == 2 * len(CALIBRATION) + len(NEW)  # validation_step calls it too

"""Each guard fires on its fault, and stays quiet on clean data."""

import base64
import copy
import os
import re
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from monai import data, transforms
from monai.inferers import sliding_window_inference
from scipy import ndimage
from stepping import Stepping
from stored_formats import FIXTURES, callbacks
from toys import (
    CALIBRATION,
    LAYER,
    NEW,
    ODD_STRUCTURES,
    TRAIN,
    Model,
    Scale,
    allows_a_poor_fifth,
    allows_odd_structures,
    calibrated,
    lesions,
    loader,
    logged_in_test,
    predicted,
    tolerating,
    trained_net,
    trainer,
)

from lightning_compass import CompassCallback, CompassWarning, CustomMetric, Guarantee, IntervalWriter, Shift
from lightning_compass.conformal.novelty import Novelty
from lightning_compass.store import storage


class Tuned(Model):
    def __init__(self, cut=0.5, overlap=0.25, windows=2, padding="zeros"):
        super().__init__()
        self.cut, self.overlap, self.windows = cut, overlap, windows
        self.net.last.padding_mode = padding

    def predict_step(self, batch, batch_idx):
        logits = sliding_window_inference(batch["image"], (8, 8), self.windows, self.net, self.overlap)
        masks = (logits.sigmoid() > self.cut).numpy()
        for mask in masks:
            parts = ndimage.label(mask)[0]
            mask &= np.bincount(parts.ravel())[parts] >= 3
        return masks


def reloaded(old, new, old_arguments=None, new_arguments=None, **options):
    with tolerating():
        calibrated(old, CALIBRATION[:10], **old_arguments or {}).save("state.json")
        (compass := CompassCallback(**new_arguments or {})).load("state.json")
        return predicted(compass, new, NEW[:3], **options)


@pytest.mark.parametrize("change", [{"cut": 0.45}, {"padding": "reflect"}])
def test_a_changed_pipeline_is_refused(change):
    with pytest.raises(RuntimeError, match="not the one that was calibrated"):
        reloaded(Tuned(), Tuned(**change))


def test_other_windows_are_a_warning():
    with pytest.warns(CompassWarning, match=r"work for an image of \(16, 16\).* was 576 pixels, and is 256"):
        reloaded(Tuned(), Tuned(overlap=0))


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        (lambda z: z, lambda z: z > 0, None),
        (lambda z: z, torch.sigmoid, RuntimeError),
        (lambda z: z.sigmoid() > 0.5, lambda z: z > 0.5, RuntimeError),
        (lambda z: z, lambda z: z > z.mean((2, 3), keepdim=True), RuntimeError),
        (lambda z: z > 0, lambda z: torch.max_pool2d((z > 0).float(), 3, 1, 1), CompassWarning),
    ],
)
def test_the_real_run_shows_another_end_of_the_step(old, new, complaint):
    first, second = (Stepping(lambda m, x, b, end=end: end(m(x))) for end in (old, new))
    with pytest.raises(complaint, match="the one that was calibrated") if complaint else nullcontext():
        assert reloaded(first, second)


def test_the_same_behaviour_is_accepted_under_any_name_or_grouping_of_windows():
    assert reloaded(Tuned(), Tuned(windows=3))["area"].estimate.shape == (3,)

    def named(module, batch):
        return module.net(batch["image"])

    assert reloaded(Model(), Model(), {"forward": named}, {"forward": lambda module, batch: module(batch["image"])})


def test_another_forward_or_size_limit_is_refused():
    def shifted(module, batch, cut):
        return module(batch["image"]) - cut

    def at_least(least):
        return CustomMetric(lambda mask: mask.sum() * (mask.sum() >= least), unit="px")

    with pytest.raises(RuntimeError, match="forward= gives another output"):
        reloaded(Model(), Model(), *({"forward": partial(shifted, cut=cut)} for cut in (0, 0.1)))
    with pytest.raises(RuntimeError, match="function of the metric"), tolerating("are empty"):
        reloaded(Model(), Model(), {"metric": at_least(1500)}, {"metric": at_least(1300)})


@pytest.mark.parametrize("seed", range(8))
def test_rounding_and_chance_do_not_look_like_another_pipeline(seed):
    torch.manual_seed(seed)
    np.random.seed(seed)
    net = trained_net()
    for each in net.parameters():
        each.data += 0.1 * torch.randn_like(each)
    noisy = Model(net)
    noisy.predict_step = lambda batch, batch_idx: net(batch["image"] + 0.05 * torch.tensor(np.random.randn()))
    with tolerating("other conditions"):
        assert reloaded(Model(net), Model(net), precision="bf16-mixed")
    assert reloaded(noisy, noisy)


def test_the_state_holds_no_image():
    compass = calibrated(Model(), CALIBRATION[:9])
    longest = max(map(len, re.findall(r"'data': '([^']*)'", str(compass.state_dict()))))
    assert compass.state_dict()["behaviour"]["shape"] == [16, 16]
    assert not any(
        base64.b64encode(case["image"].numpy().tobytes()[:48]).decode() in str(compass.state_dict())
        for case in CALIBRATION
    )
    assert longest < 1400


@pytest.mark.parametrize(
    "step",
    [
        lambda module, image: module((image - image.mean()) / image.std()),
        lambda module, image: (logits := module(image)) > logits.mean(),
    ],
)
def test_a_result_that_depends_on_the_batch_is_refused_in_either_loop(step):
    model = Model()
    model.predict_step = lambda batch, batch_idx: step(model, batch["image"])
    with pytest.raises(ValueError, match="depends on the other cases in its batch"):
        calibrated(model)
    with tolerating():
        compass = calibrated(model, batch_size=1)
    with pytest.raises(ValueError, match="depends on the other cases in its batch"):
        predicted(compass, model)


@pytest.mark.parametrize("loaders", [[loader(CALIBRATION[:15])] * 2, loader(CALIBRATION[:15] * 2)])
def test_a_repeated_case_counts_once(loaders):
    compass = CompassCallback(guarantee=Guarantee(confidence=0.95))
    with tolerating("15 calibration cases"), pytest.warns(CompassWarning, match="15 rows .* repeat"):
        trainer(compass).validate(Model(), loaders, verbose=False)
    assert compass.beta["area"] == torch.inf
    assert "n = 15," in compass.summary()


def test_blank_images_and_other_prompts_are_no_repeats():
    blank = {"image": torch.zeros(1, 16, 16), "label": torch.zeros(1, 16, 16), "prompt": torch.zeros(2)}
    cases = [case | {"prompt": torch.tensor([index, 0.0])} for index, case in enumerate(CALIBRATION[:9] * 2)]
    assert "n = 20," in calibrated(Model(), [*cases, blank, blank]).summary()


def files(cases, first=0):
    for index, case in enumerate(cases, first):
        for key, values in case.items():
            np.save(f"{key}{index}.npy", values.numpy())
    return [{key: f"{key}{index}.npy" for key in cases[0]} for index in range(first, first + len(cases))]


def test_training_files_are_known_through_another_data_set():
    load, crop = (
        transforms.LoadImaged(["image", "label"]),
        transforms.RandSpatialCropSamplesd(["image", "label"], (12, 12), 2),
    )
    training, held_out, model, run = files(TRAIN), files(CALIBRATION, 100), Model(), trainer(CompassCallback())
    run.fit(model, data.DataLoader(data.Dataset(training, transforms.Compose([load, crop])), batch_size=4))
    run.validate(model, data.DataLoader(data.Dataset(held_out, load), batch_size=4), verbose=False)
    with pytest.warns(CompassWarning, match="includes training data"):
        run.validate(model, data.DataLoader(data.Dataset(held_out + training[-1:], load), batch_size=4), verbose=False)
    with pytest.warns(CompassWarning, match="share their file.*case="), tolerating("repeat others"):
        run.validate(model, data.DataLoader(data.Dataset(held_out, transforms.Compose([load, crop]))), verbose=False)


@pytest.mark.parametrize("layer", [None, LAYER])
@allows_odd_structures
@allows_a_poor_fifth
def test_typicality_is_uniform_on_ordinary_cases_and_least_on_foreign_ones(layer):
    compass = calibrated(Model(), lesions(499, 11), batch_size=250, layer=layer)
    values = predicted(compass, Model(), lesions(3000, 12), 1000)["area"].typicality
    assert 0.002 < (values <= 0.01).double().mean() < 0.022
    assert 0.45 < (values <= 0.5).double().mean() < 0.55
    with pytest.warns(CompassWarning, match="unlike the calibration.*preprocessing.*adapt.*at least 9") as caught:
        foreign = predicted(compass, Model(), [{"image": 255 * case["image"]} for case in NEW])["area"]
    assert len([each for each in caught if each.category is CompassWarning]) == 1
    assert foreign.typicality.tolist() == [1 / 500] * 13


@pytest.mark.parametrize(("old", "new", "features"), [(20, 5, 30), (49, 30, 4), (150, 150, 12)])
def test_the_alarm_sounds_on_at_most_one_clean_set_in_a_hundred(old, new, features):
    def draw(count):
        return {"latent": (torch.randn(count, features) @ mixing).exp()}

    mixing = torch.randn(features, features) / features**0.5
    assert sum(bool(Novelty(draw(old)).find_evidence_of_shift(draw(new))) for _ in range(600)) <= 6


@pytest.mark.parametrize("seed", range(20))
@allows_odd_structures
def test_clean_data_sets_off_no_guard(seed):
    compass = calibrated(Model(), lesions(40, 1000 + seed), batch_size=20)
    assert logged_in_test(compass, Model(), lesions(30, 2000 + seed))["compass/area/coverage"] > 0.6
    assert not re.search(f"warning: (?!{ODD_STRUCTURES})", compass.summary())  # a mask may really be empty


@allows_odd_structures
def test_after_adapt_cases_are_judged_against_those_adapted_to():
    def brighter(seed):
        return [{"image": case["image"] + 0.6} for case in lesions(150, seed)]

    compass = calibrated(Model(), lesions(300, 11), batch_size=100)
    with pytest.warns(CompassWarning, match="unlike the calibration cases"):
        predicted(compass, Model(), brighter(12), 50)
    with tolerating("overlap too little"):
        compass.adapt(Model(), loader(brighter(13), 50))
        assert predicted(compass, Model(), brighter(12), 50)["area"].typicality.mean() > 0.4
        with pytest.warns(CompassWarning, match="unlike those adapted to"):
            predicted(compass, Model(), lesions(150, 14), 50)


def test_a_test_that_covers_too_few_warns():
    eroded = [case | {"label": -torch.max_pool2d(-case["label"], 5, 1, 2)} for case in lesions(60, 5)]
    with pytest.warns(CompassWarning, match="significantly fewer than the promised 90%"):
        logged_in_test(calibrated(Model()), Model(), eroded)


def test_a_declared_class_that_calibration_never_saw_keeps_its_mass():
    def beta(unseen):
        shift = Shift({"seen": 1 - unseen, "unseen": unseen}, key="kind")
        compass = calibrated(
            Model(), [case | {"kind": "seen"} for case in lesions(199, 4)], batch_size=100, shift=shift
        )
        with tolerating("overlap too little"):
            compass.adapt(Model(), loader(NEW))
            return predicted(compass, Model())["area"], compass

    (found, compass), whole = beta(0.05), beta(0.2)[0]
    rank = int(np.ceil(0.9 * (199 + 0.95) / 0.95))
    expected = compass.intervals_at(
        Model(), loader(NEW), [float(compass.scores["area"].symmetric.kthvalue(rank).values)]
    )
    assert torch.equal(found.upper, expected["area"].upper[:, 0])
    assert (whole.width == 256).all()


def tensor(values):
    return storage.encode(torch.tensor(values, dtype=torch.float64))


def rewritten_trees(state, pattern, text):
    weighting = state["calibration"]["weighting"]
    weighting["classifiers"] = [re.sub(pattern, text, each) for each in weighting["classifiers"]]


DAMAGE = [
    lambda state: state["calibration"]["scores"]["area"].update(lower=tensor([-1.0] * 30)),
    lambda state: state["calibration"]["scores"]["area"].update(upper=tensor([0.01] * 30)),
    lambda state: state["calibration"]["scores"]["area"].update(upper=tensor([1.0] * 29)),
    lambda state: state["calibration"]["scores"]["area"]["lower"].update(shape=[10**12]),
    lambda state: state["calibration"]["scores"]["area"]["lower"].update(dtype="O"),
    lambda state: state["calibration"]["scores"].clear(),
    lambda state: state["calibration"]["groups"].pop(),
    lambda state: state["calibration"].update(groups="abc"),
    lambda state: state["calibration"]["weighting"].update(classifiers=[], prior_odds=[]),
    lambda state: state["calibration"]["weighting"].update(weights=tensor([float("nan")] * 30)),
    lambda state: rewritten_trees(state, r"split_feature=\d+", "split_feature=2000000000"),
    lambda state: rewritten_trees(state, r"left_child=-?\d+", "left_child=0"),
    lambda state: state.update(alpha=3.0),
    lambda state: state.pop("directions"),
]


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_state_is_refused_even_with_a_fresh_checksum(damage, version):
    state = storage.read_state(FIXTURES / f"format_{version}" / "latent_weights.json")
    state.pop("sha256")
    damage(state := copy.deepcopy(state))
    with pytest.raises(ValueError, match="damaged"):
        callbacks()["latent_weights"].load_state_dict(state if version == 1 else storage.seal(state))


def test_a_checkpoint_has_a_checksum_and_a_file_a_size_limit(monkeypatch):
    compass = calibrated(Model())
    compass.save("state.json")
    with pytest.raises(ValueError, match="checksum"):
        CompassCallback().load_state_dict(compass.state_dict() | {"joint": True})
    monkeypatch.setattr(storage, "LARGEST_STATE", 1000)
    with pytest.raises(ValueError, match="the limit is 1,000"):
        compass.load("state.json")


@pytest.mark.parametrize(
    ("arguments", "unsaid"),
    [
        ({"layer": "auto"}, "layer='auto'"),
        ({"response": "endpoint", "alpha": (0.05, 0.05)}, "asymmetric"),
        ({}, "response='linear'"),
    ],
)
def test_a_warning_does_not_advise_the_setting_in_use(arguments, unsaid):
    # Unsure cases are right, and some sure ones miss a row that lies on the background's plateau.
    cases = [
        case | {"image": (2 * case["label"] - 1) * (0.5 if index % 2 else 0.01)}
        for index, case in enumerate(CALIBRATION)
    ]
    for index, case in enumerate(cases):
        case["image"] = (
            case["image"] + 0.01 * (index % 2 == 0) * (2 * case["label"] - 1) * torch.rand(1, 16, 16).pow(4) * 50
        )
        case["label"] = case["label"].index_fill(1, torch.arange(3), 1) if index % 2 else case["label"]
    with pytest.warns(CompassWarning, match="times as wide") as caught:
        calibrated(Model(Scale()), cases, TRAIN[:8], **arguments)
    assert not [each for each in caught if unsaid in str(each.message)]


def test_a_table_that_cannot_replace_its_target_is_kept_beside_it(monkeypatch):
    def locked(*_):
        raise PermissionError("in use")

    compass = calibrated(Model())
    Path("out.csv").write_text("old")
    monkeypatch.setattr(os, "replace", locked)
    with pytest.warns(CompassWarning, match="could not be replaced") as caught:
        trainer(compass, IntervalWriter("out.csv")).predict(Model(), loader(NEW))
    (message,) = (str(each.message) for each in caught if each.category is CompassWarning)
    assert len(Path(message.split("are in ")[1][:-1]).read_text().splitlines()) == 14
    assert Path("out.csv").read_text() == "old"

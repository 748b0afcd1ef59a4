from pathlib import Path

import baselines
import compare
import numpy as np
import pytest
import shift
import torch
from networks import build
from PIL import Image
from prepare import prepare
from public_data import read_case_list, read_cases
from resplit import Study, endpoint_methods, linear_spreads, scaled
from toys import LAYER, Model, areas, calibrated, lesions, loader, logged_in_test, predicted, stacked, tolerating
from train import train

from lightning_compass import Shift

CASES = lesions(80, seed=11)
OLD, NEW = torch.arange(50), torch.arange(50, 80)


@pytest.mark.parametrize("alpha", [0.1, (0.05, 0.05)])
@pytest.mark.parametrize("response", ["linear", "tta", "endpoint"])
def test_resplitting_equals_a_real_calibration(response, alpha):
    model, study = Model(), Study(areas(stacked(CASES, "label")), 256, 50)
    old, new = next(study.splits())
    with tolerating():
        compass = calibrated(model, [CASES[row] for row in old], layer=LAYER, response=response, alpha=alpha)
        expected = predicted(compass, model, [CASES[row] for row in new])["area"]
        if response == "endpoint":
            method = endpoint_methods(compass, model, loader(CASES, 80), study, None)[alpha == 0.1]
        else:
            method = scaled(study.truth, *linear_spreads(compass, model, loader(CASES)), alpha == 0.1)
    found = [each.clamp(0, 256) for each in method(old, new, 0.1)]
    torch.testing.assert_close(found, [expected.lower, expected.upper], rtol=1e-6, atol=1e-5)


def test_the_shift_benchmark_equals_adapt_and_test():
    cases = [case | {"group": "a"} for case in CASES]
    model = Model()
    whole = calibrated(model, cases, layer=LAYER, shift=Shift("jacobian", key="group"))._state.calibration
    with tolerating("overlap too little"):
        compass = calibrated(model, cases[:50], layer=LAYER)
        compass.adapt(model, loader(cases[50:]))
        logged = logged_in_test(compass, model, cases[50:])
    found = shift.outcome(whole, OLD, NEW, Shift())
    for key in ("coverage", "width"):
        assert float(found[key].mean()) == pytest.approx(logged[f"compass/area/{key}"])


def test_the_propagated_bounds_hold_the_estimate():
    net, images = build("unet").eval(), torch.rand(12, 3, 16, 16)
    estimate = areas(net(images) > 0)
    truth = (estimate + torch.randint(-30, 30, (12,))).clamp(0, 256)
    lower, upper = baselines.feature_cp_oracle(truth, net, images)(OLD[:0], torch.arange(12), 0.25)
    assert ((lower <= estimate) & (estimate <= upper)).all()
    assert ((lower <= truth) & (truth <= upper)).sum() >= 9


def test_prepare_then_train_then_compare():
    for index, case in enumerate(lesions(12)):
        for part, key in (("images", "image"), ("masks", "label")):
            Path("download", part).mkdir(parents=True, exist_ok=True)
            pixels = (255 * case[key][0].clamp(0, 1)).byte().numpy()
            Image.fromarray(pixels).save(f"download/{part}/{index}.png")
    assert prepare(Path("download"), Path("prepared"), 0.5) == 12
    with pytest.raises(ValueError, match="not empty"):
        prepare(Path("download"), Path("prepared"), 0.5)
    train(Path("prepared"), "segresnet", epochs=2)
    comparison = compare.Comparison(Path("prepared"), "segresnet", 600)
    results = comparison.study.results(comparison.jobs()["components2"]()["J deep, linear, 2 components"])
    assert results["0.1"] == {"width": [128 * 128] * 100, "coverage": [1] * 100}  # four cases cannot promise 90%


@pytest.mark.filterwarnings("ignore:No mask")
def test_prepare_reads_the_original_layouts(data_root):
    downloads = [each for each in (data_root / "originals").iterdir() if each.is_dir()]
    assert len(downloads) == 2
    for download in downloads:
        count = prepare(download, Path(download.name), 0)
        cases = read_cases(Path(download.name), "heldout")
        assert cases.images.shape == (count, 3, 128, 128)
        assert 0.02 < cases.masks.double().mean() < 0.95
        assert any(cases.groups) == ("ebhi" in download.name.lower())


@pytest.mark.parametrize(
    "data", [b"id,split,group\r\n7,train,a\r\n\r\n", "ID;Split;Group\n7;Train;a\n".encode("utf-16")]
)
def test_the_case_list_survives_a_spreadsheet(data):
    Path("cases.csv").write_bytes(data)
    assert read_case_list(Path("cases.csv")) == [{"id": "7", "split": "train", "group": "a"}]


@pytest.mark.slow
@pytest.mark.parametrize(("architecture", "layer"), [("unet", "model.1.submodule.1"), ("segresnet", "up_layers.0")])
def test_the_default_response_beats_split_conformal_prediction_on_kvasir(data_root, architecture, layer):
    comparison = compare.Comparison(data_root / "kvasir", architecture, 400)
    compass, study = compare.CompassCallback(f"net.{layer}"), comparison.study
    compass.fit_directions(comparison.module, comparison.train.loader(), max_samples=96)
    spreads = linear_spreads(compass, comparison.module, comparison.heldout.loader())
    ours, theirs = (
        study.results(method)["0.1"]
        for method in (scaled(study.truth, *spreads), baselines.split_cp(study.truth, spreads[0]))
    )
    assert np.mean(ours["coverage"]) == pytest.approx(0.9, abs=0.01)
    assert np.mean(ours["width"]) <= 0.85 * np.mean(theirs["width"])

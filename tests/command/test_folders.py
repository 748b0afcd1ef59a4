"""The layouts that nnU-Net and TotalSegmentator write."""

import json
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest
import torch
from by_hand import spread_of
from saved import (
    AFFINE,
    as_nnunet,
    balls,
    calibrate,
    column,
    describe,
    labels_of,
    predict,
    save,
    sizes,
    softmax_of,
    stored,
    study,
    truths,
)
from torch.utils.data import DataLoader

from lightning_compass import CompassCallback, Guarantee, Volume

TABLE = '<LabelTable><Label Key="2" Red="1"><![CDATA[core]]></Label><Label Key="1">shell</Label></LabelTable>'


def widths(metric="core"):
    return np.subtract(*([*column(metric, side).values()] for side in ("upper", "lower")))


def test_masks_alone_give_intervals_that_follow_the_boundary():
    cases = study()
    done = calibrate("--alpha 0.2")
    assert "n = 12" in done.out
    assert "2 predictions have no label: case_12, case_13" in done.out
    assert "12 cases have the names of cases that calibrated" in predict().err
    assert column("core") == pytest.approx(sizes(cases))
    errors = np.abs(np.subtract([*sizes(cases).values()], [*sizes(cases, side=0).values()]))[:12]
    spreads = np.array([spread_of(labels_of(predicted) == 2) for _, predicted in cases.values()])
    margin = np.sort(errors / spreads[:12])[10] * spreads[13]
    assert column("core", "upper")["case_13"] == pytest.approx(sizes(cases)["case_13"] + margin)
    assert column("core", "unit")["case_13"] == "mL"


def test_probabilities_give_what_the_callback_gives_whatever_the_pickle_holds():
    cases = study(probabilities=as_nnunet)
    Path("predictions/case_00.pkl").write_bytes(b"anything")
    calibrate("--workers 2")
    predict("--workers 2")
    rows = [(torch.tensor(softmax_of(guess)), torch.tensor(labels_of(true))) for true, guess in cases.values()]
    compass = CompassCallback(metric=Volume(2, unit="mL", spacing=(0.5, 1, 4)), output="probabilities")
    compass.calibrate(torch.nn.Identity(), DataLoader(rows[:12]))
    right = compass.predict(torch.nn.Identity(), DataLoader(rows))["volume"]
    assert [*column("core", "upper").values()] == pytest.approx(right.upper.tolist())
    assert np.ptp(widths()) > 0


def test_the_estimate_is_the_post_processed_masks():
    def with_a_speck(depth):
        return as_nnunet(np.where(np.indices(depth.shape).max(0) < 3, 0.5, depth))

    cases = study(probabilities=with_a_speck)
    assert "spreads from their probabilities" in calibrate().out
    predict()
    assert column("core") == pytest.approx(sizes(cases))


def test_regions_have_a_sigmoid_channel_each():
    def sigmoids(depth):
        return 1 / (1 + np.exp(-20 * np.stack([depth.T, depth.T - 0.2], dtype=np.float32)))

    cases = study(labels={"background": 0, "whole": [1, 2], "core": 2, "ignore": 3}, probabilities=sigmoids)
    assert "spreads from their probabilities" in calibrate().out
    Path("predictions/dataset.json").unlink()
    predict()
    assert column("whole") == pytest.approx(sizes(cases, [1, 2]))
    assert truths("whole") == pytest.approx([*sizes(cases, [1, 2], 0).values()][:12])
    assert np.ptp(widths("whole")) > 0


def test_probabilities_that_stayed_in_ras_are_turned_back():
    study(probabilities=as_nnunet)
    calibrate(), predict()
    right = widths()
    study(probabilities=lambda depth: as_nnunet(depth[::-1]))
    calibrate(), predict()
    assert widths() == pytest.approx(right)


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        (lambda depth: {"softmax": as_nnunet(depth)[:, 1:-1]}, "'softmax' in"),
        (lambda depth: {"probabilities": as_nnunet(-depth)}, "agrees with only"),
        (lambda depth: {"probabilities": as_nnunet(depth).astype(object)}, "holds object"),
        (lambda depth: {"probabilities": 9 * as_nnunet(depth)}, "outside 0 to 1"),
    ],
)
def test_probabilities_that_do_not_line_up_leave_the_masks_alone(arrays, cause):
    cases = study(probabilities=as_nnunet)
    np.savez("predictions/case_03.npz", **arrays(cases["case_03"][1]))
    assert cause in calibrate().out
    predict()
    found = widths()
    calibrate("--masks-only"), predict()
    assert found == pytest.approx(widths())


def test_a_calibration_with_probabilities_refuses_cases_without():
    study(probabilities=as_nnunet)
    calibrate("--masks-only"), predict()
    right = widths()
    calibrate()
    Path("predictions/case_13.npz").unlink()
    assert "--masks-only" in predict(status=1).err
    assert len(column("core")) == 13
    for path in Path("predictions").glob("*.npz"):
        path.unlink()
    assert "--masks-only" in predict(status=2).err
    predict("--masks-only")
    assert widths() == pytest.approx(right)


def result_folder(count=20):
    cases = balls(count)
    describe("result")
    for index, (name, (true, guess)) in enumerate(cases.items()):
        save(f"result/fold_{index % 2}/validation/{name}.nii.gz", labels_of(guess))
        save(f"result/crossval_results_folds_0_1/postprocessed/{name}.nii.gz", labels_of(guess))
        save(f"labels/{name}.nii.gz", labels_of(true))
    return cases


@pytest.mark.parametrize("folder", ["result", "result/crossval_results_folds_0_1/postprocessed"])
def test_folds_are_pooled_and_checked_against_each_other(folder):
    cases = result_folder()
    out = calibrate(predictions=folder).out
    errors = np.abs(np.subtract([*sizes(cases).values()], [*sizes(cases, side=0).values()])).round(9)
    covered = np.mean([errors[fold::2] <= errors[1 - fold :: 2].max() for fold in (0, 1)])
    assert f"coverage across folds: {covered:.1%}" in out.partition("core")[2]
    assert "n = 20" in out
    assert "approximate" in out


def test_pooled_folds_are_approximate_even_without_their_own_folders():
    result_folder()
    for fold in (0, 1):
        shutil.rmtree(f"result/fold_{fold}")
    pooled = "result/crossval_results_folds_0_1/postprocessed"
    assert "the promise is approximate" in calibrate(predictions=pooled).out
    assert "the promise is approximate" in predict(predictions=pooled).err


def test_each_file_numbers_its_structures_by_its_own_table():
    cases = study(write=lambda path, array: save(path, array, extension=TABLE), labels=None)
    for name, table in (("case_08", TABLE.replace('"2"', '"3"')), ("case_09", TABLE.replace("core", "liver"))):
        save(f"predictions/{name}.nii.gz", np.uint8([0, 1, 3])[labels_of(cases[name][1])], extension=table)
    assert "case_09.nii.gz does not name 'core'" in calibrate(status=1).err
    predict(status=1)
    assert column("core") == pytest.approx({name: each for name, each in sizes(cases).items() if name != "case_09"})


def test_what_was_trained_on_is_refused():
    result_folder()
    Path("patients.csv").write_text("case,patient\n" + "".join(f"case_{at:02},p{at // 2}\n" for at in range(20)))
    assert (
        "patient 'p0' of fold 1 is in fold 0"
        in calibrate("--patients patients.csv", predictions="result", status=2).err
    )
    shutil.copy("result/fold_0/validation/case_00.nii.gz", "result/fold_1/validation")
    assert "'case_00' of fold 1 is in fold 0" in calibrate(predictions="result", status=2).err
    shutil.rmtree("result/fold_1")
    Path("result/fold_0").rename("result/fold_all")
    for folder in ("result", "result/fold_all", "result/fold_all/validation"):
        assert "fold_all" in calibrate(predictions=folder, status=2).err


def test_one_scan_of_each_patient_calibrates():
    study(balls(26))
    Path("patients.csv").write_text("Case;Patient\n" + "".join(f"case_{at:02};p{at // 2}\n" for at in range(24)))
    assert "n = 12" in calibrate("--patients patients.csv").out
    Path("patients.csv").write_text("case,patient\ncase_00,p0\n")
    assert "'case_01' no patients" in calibrate("--patients patients.csv", status=2).err


@pytest.mark.parametrize("labels", ["by_structure", "multi_label", "plain --structures core=2"])
@pytest.mark.parametrize("predictions", ["by_structure", "multi_label"])
def test_totalsegmentators_two_forms(predictions, labels):
    cases = balls()
    for name, depths in cases.items():
        for side, depth in zip(("true", "guess"), depths, strict=True):
            save(f"{side}/plain/{name}.nii.gz", labels_of(depth))
            save(f"{side}/multi_label/{name}.nii", labels_of(depth), extension=TABLE)
            save(f"{side}/by_structure/{name}/ct.nii.gz", depth)
            for label, structure in enumerate(("shell", "core"), 1):
                save(f"{side}/by_structure/{name}/{structure}.nii.gz", labels_of(depth) == label)
    calibrate(labels=f"true/{labels}", predictions=f"guess/{predictions}")
    assert truths("core") == pytest.approx([*sizes(cases, side=0).values()])
    for form in ("by_structure", "multi_label"):
        predict(predictions=f"guess/{form}")
        assert column("core") == pytest.approx(sizes(cases))
    predict(predictions="guess/by_structure/case_03")
    assert column("core") == pytest.approx({"case_03": sizes(cases)["case_03"]})


def test_labels_with_their_own_numbers_are_matched_by_name():
    cases = study()
    describe("labels", {"0": "background", "1": "Core"})
    for name, (true, _) in cases.items():
        save(f"labels/{name}.nii.gz", labels_of(true) == 2)
    assert "left out for want of a truth: shell" in calibrate().out
    assert truths("core") == pytest.approx([*sizes(cases, side=0).values()])


def test_a_label_that_the_first_case_lacks_is_still_measured():
    cases = balls()
    cases["case_00"] = tuple(np.minimum(each, 0.1) for each in cases["case_00"])
    study(cases, labels=None)
    calibrate(), predict()
    assert column("label_2") == pytest.approx(sizes(cases))


def test_labels_on_another_grid_are_measured_on_their_own():
    cases = study()
    for name, (true, _) in cases.items():
        finer = nibabel.Nifti1Image(labels_of(true).repeat(2, 2), AFFINE @ np.diag([1, 1, 0.5, 1]))
        nibabel.save(finer.as_reoriented([[2, -1], [0, 1], [1, -1]]), f"labels/{name}.nii.gz")
    calibrate()
    assert truths("core") == pytest.approx([*sizes(cases, side=0).values()])


def test_labels_that_lost_their_header_take_the_predictions():
    cases = study()
    save("labels/case_00.nii.gz", labels_of(cases["case_00"][0]), np.eye(4))
    assert "1 mm that stands for no spacing" in calibrate().out
    assert truths("core")[0] == pytest.approx(sizes(cases, side=0)["case_00"])


def test_partly_labelled_cases_are_told():
    cases = study(labels={"background": 0, "shell": 1, "core": 2, "ignore": 3})
    for name, (true, _) in cases.items():
        save(
            f"labels/{name}.nii.gz",
            np.where((np.arange(12) >= 7) | (name == "case_00"), 3, labels_of(true)).astype("u1"),
        )
    out = calibrate().out
    assert "Ignored pixels cover much" in out
    assert "n = 13" in out


def test_other_measures_and_an_image_that_is_turned():
    cases = study()
    ramp = np.indices((20, 16, 12), np.float32)[0]
    for name in cases:
        save(
            f"images/{name}_0000.nii.gz",
            ramp[::-1],
            AFFINE @ nibabel.affines.from_matvec(np.diag([-1, 1, 1]), [19, 0, 0]),
        )
    assert "--images" in calibrate("--measure intensity", status=2).err
    assert "no area" in calibrate("--measure area", status=2).err
    calibrate("--measure intensity,count --measure diameter --images images --structures core")
    predict()
    assert column("core_intensity") == pytest.approx({name: ramp[each[1] > 0.2].mean() for name, each in cases.items()})
    assert set(column("core_count").values()) == {1}
    assert column("core_diameter", "unit")["case_00"] == "mm"
    assert not column("shell_count")


def test_the_real_result_has_nnunets_own_counts(data_root):
    result = data_root / "nnunet" / "hippocampus"
    calibrate(labels=data_root / "hippocampus" / "masks", predictions=result)
    predict(predictions=result)
    summaries = [json.loads(path.read_text()) for path in result.glob("fold_*/validation/summary.json")]
    counts = {
        Path(case["prediction_file"]).name[:-7]: case["metrics"]["2"]
        for each in summaries
        for case in each["metric_per_case"]
    }
    assert column("Posterior") == pytest.approx({name: each["n_pred"] / 1000 for name, each in counts.items()})
    assert truths("Posterior") == pytest.approx([counts[name]["n_ref"] / 1000 for name in sorted(counts)])
    calibration = stored().calibration
    assert calibration.find_covered_across_folds(0.1, Guarantee())["Posterior"].double().mean() > 0.89


def test_a_union_is_measured_on_both_sides():
    cases = study()
    calibrate("--structures whole=1+2"), predict()
    assert column("whole") == pytest.approx(sizes(cases, [1, 2]))
    assert truths("whole") == pytest.approx([*sizes(cases, [1, 2], 0).values()][:12])


def test_a_new_mask_that_lost_its_header_is_named():
    cases = study()
    calibrate()
    save("fold_all/new.nii.gz", labels_of(cases["case_00"][1]), np.eye(4))
    assert "new.nii.gz has the 1 mm" in predict(predictions="fold_all").err

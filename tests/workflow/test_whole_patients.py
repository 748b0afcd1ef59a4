"""Patients that would be joined, counted twice or cut short."""

import pytest
import torch
from labelled import BY_PATIENT, SAME, balls, fitted, slices, table
from toys import (
    CALIBRATION,
    LAYER,
    NEW,
    Model,
    areas,
    assert_same,
    calibrated,
    lesions,
    loader,
    predicted,
    trainer,
)

from lightning_compass import (
    CompassWarning,
    join_intervals,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*times as wide")


@pytest.mark.parametrize(
    ("ids", "message"),
    [(["a", " "], "blank id"), (["a", "<NA>"], "blank id"), (torch.tensor([20240101.0, 20240102.0]), "last digits")],
)
def test_ids_that_would_join_patients_are_refused(ids, message):
    logits, depth = balls(2)
    with pytest.raises(ValueError, match=message):
        fitted(table(image=logits, label=depth > 0, patient=ids), **BY_PATIENT)


def test_a_slice_listed_twice_counts_once():
    rows, twice = slices(), [*range(60), 2, 31]
    doubled = table(**{key: [each[at] for at in twice] for key, each in rows.items()})
    with pytest.warns(CompassWarning, match="2 rows.*repeat others"):
        compass = fitted(doubled, **BY_PATIENT)
    with pytest.warns(CompassWarning, match="2 rows have the very image of another row"):
        found = compass.predict(SAME, doubled)
    expected = fitted(table(**rows), **BY_PATIENT)
    assert_same(compass.scores, expected.scores)
    assert_same(found, expected.predict(SAME, table(**rows)))


def test_different_scans_of_a_patient_are_added_up_with_a_notice(notices):
    logits, depth = balls(20, (8, 8, 8))
    compass = fitted(table(image=logits, label=depth > 0, patient=torch.arange(20) // 2), case="patient")
    assert torch.equal(compass.scores["volume"].truth, areas(depth > 0).view(10, 2).sum(1))
    assert "added up" in notices.text


@pytest.mark.parametrize(("size", "shuffle", "whole"), [(7, False, 11), (11, False, 11), (59, True, 11)])
def test_a_patient_that_drop_last_cuts_does_not_calibrate(size, shuffle, whole):
    rows = table(**slices()).dataset
    expected = fitted(loader(rows), **BY_PATIENT).scores["volume"].truth
    cases = loader(rows, size, drop_last=True, shuffle=shuffle)
    if size == 11:  # the last patient is left out whole, which harms no other
        truth = fitted(cases, **BY_PATIENT).scores["volume"].truth
    else:
        with pytest.warns(CompassWarning, match="left 1 case"):
            truth = fitted(cases, **BY_PATIENT).scores["volume"].truth
    assert len(truth) == whole
    assert torch.isin(truth, expected).all()


@pytest.mark.parametrize("layer", [None, LAYER])
def test_a_patient_that_a_limit_cuts_gets_no_interval(layer):
    old, new = ([case | {"patient": index // 3} for index, case in enumerate(each)] for each in (CALIBRATION, NEW))
    compass = calibrated(Model(), old, layer=layer, **BY_PATIENT)
    whole = predicted(compass, Model(), new)["volume"]
    with pytest.warns(CompassWarning, match="left 1 case"):
        cut = join_intervals(trainer(compass, limit_predict_batches=2).predict(Model(), loader(new, 4)))["volume"]
    assert cut.case_ids == ["0", "1", "2"]
    torch.testing.assert_close(cut.upper[:2], whole.upper[:2])
    assert torch.stack([cut.estimate[2], cut.lower[2], cut.upper[2]]).isnan().all()


def test_a_limit_is_noticed_when_the_rows_come_by_visit():
    old = [case | {"patient": index // 3} for index, case in enumerate(CALIBRATION)]
    new = [case | {"patient": index % 50} for index, case in enumerate(lesions(100, 5))]
    compass = calibrated(Model(), old, **BY_PATIENT)
    with pytest.warns(CompassWarning, match="left 4 case"):
        assert predicted(compass, Model(), new, 4, limit_predict_batches=1)["volume"].estimate.isnan().all()

import csv
from functools import partial
from pathlib import Path

import pandas
import pytest
import torch
from monai.data import DataLoader, MetaTensor
from toys import NEW, Model, calibrated, loader, predicted, trainer

from lightning_compass import Area, Interval, IntervalWriter, join_intervals

OUT = Path("tables/out.csv")


def written(loaders, id_key=None, **arguments):
    model = Model()
    compass = calibrated(model, **arguments)
    trainer(IntervalWriter(OUT, id_key), compass).predict(model, loaders, return_predictions=False)
    with open(OUT, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_there_is_one_row_for_each_case_and_metric():
    arguments = {"metric": {"count": Area(), "size": Area(unit="mm2", spacing=(0.3, 0.7))}, "alpha": (0.1, 0.2)}
    rows, expected = written(loader(NEW, 4), **arguments), predicted(calibrated(Model(), **arguments), Model())
    assert list(rows[0]) == ["case", "metric", "estimate", "lower", "upper", "unit", "alpha", "typicality"]
    assert [(row["case"], row["metric"]) for row in rows] == [(str(n), name) for n in range(13) for name in expected]
    assert {(row["unit"], row["alpha"]) for row in rows} == {("px", "0.3"), ("mm²", "0.3")}
    for part in ("estimate", "lower", "upper", "typicality"):
        assert [float(row[part]) for row in rows[1::2]] == pytest.approx(
            getattr(expected["size"], part).tolist(), rel=1e-10
        )


def test_a_shuffled_loader_is_written_in_data_set_order():
    assert written(loader(NEW, 4, shuffle=True)) == written(loader(NEW, 4))


def test_several_loaders_get_a_column():
    rows = written([loader(NEW[:2]), loader(NEW[2:3])])
    assert [(row["loader"], row["case"]) for row in rows] == [("0", "0"), ("0", "1"), ("1", "0")]


def test_ids_come_from_a_key_or_the_file_name():
    cases = [
        {"image": MetaTensor(case["image"], meta={"filename_or_obj": f"{n}.nii"}), "id": 7 + n}
        for n, case in enumerate(NEW)
    ]
    assert [row["case"] for row in written(DataLoader(cases[:3], batch_size=2))] == ["0.nii", "1.nii", "2.nii"]
    assert [row["case"] for row in written(DataLoader(cases[:3], batch_size=2), "id")] == ["7", "8", "9"]
    with pytest.raises(ValueError, match="has no 'name'"):
        written(loader(NEW), "name")


def test_an_id_never_becomes_a_formula():
    formulas, texts = ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", " =1"], ['a,"b"\n=c', "Müller-1"]
    rows = written(loader([NEW[0] | {"id": each} for each in formulas + texts]), "id")
    assert [row["case"] for row in rows] == [f"'{each}" for each in formulas] + texts


def test_an_interrupted_run_leaves_the_old_file():
    old = written(loader(NEW)) and OUT.read_bytes()
    with pytest.raises(ValueError, match="NaN"):
        written(loader([*NEW, NEW[0] | {"image": torch.full((1, 16, 16), torch.nan)}]))
    assert [(path, path.read_bytes()) for path in OUT.parent.iterdir()] == [(OUT, old)]


def test_misuse_is_named_early():
    with pytest.raises(ValueError, match="Add a CompassCallback"):
        trainer(IntervalWriter(OUT)).predict(Model(), loader(NEW))
    with pytest.raises(ValueError, match="cannot write"):
        trainer(IntervalWriter(".")).predict(Model(), loader(NEW))
    with pytest.raises(ValueError, match="Add a CompassCallback"):
        join_intervals(trainer().predict(Model(), loader(NEW)))
    with pytest.raises(ValueError, match="use IntervalWriter"):
        join_intervals(None)


@pytest.mark.parametrize(
    ("name", "read"), [("a.tsv", partial(pandas.read_csv, sep="\t")), ("a.xlsx", pandas.read_excel)]
)
def test_the_ending_chooses_the_format(name, read):
    estimate = torch.tensor([1.5, 2.5], dtype=torch.float64)
    IntervalWriter(name).write({"area": Interval(estimate, estimate - 1, estimate + torch.inf, "px", 0.1)})
    assert read(name)[["estimate", "lower", "upper"]].values.tolist() == [[1.5, 0.5, torch.inf], [2.5, 1.5, torch.inf]]
    with pytest.raises(ValueError, match="would not be what its ending says"):
        IntervalWriter("a.pdf")

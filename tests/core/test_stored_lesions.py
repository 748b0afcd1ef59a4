"""A file whose lesions were changed must not give intervals."""

from pathlib import Path

import pytest
import torch
from spots import masks_of

from lightning_compass import Calibrator, Lesions
from lightning_compass.store import storage


def change(record, key, edit):
    record[key] = storage.encode(edit(storage.decode(torch.Tensor, record[key])))


DAMAGE = [
    (lambda lesions: change(lesions, "case_rows", lambda rows: rows + 1000), "a lesion's case"),
    (lambda lesions: change(lesions, "case_rows", lambda rows: rows - 1), "a lesion's case"),
    (lambda lesions: change(lesions, "case_rows", lambda rows: rows[1:]), "the lesions"),
    (lambda lesions: change(lesions["values"]["area"], "floor", torch.zeros_like), "a lesion's spread"),
    (lambda lesions: change(lesions["values"]["area"], "band", lambda band: band[:, 0]), "a lesion's spread"),
    (lambda lesions: change(lesions["values"]["area"], "truth", lambda truth: truth - 1), "a lesion's value"),
    (lambda lesions: change(lesions["values"]["area"], "estimate", lambda size: size / 0), "a lesion's value"),
    (lambda lesions: lesions["units"].clear(), "the lesions' metrics"),
]


@pytest.mark.parametrize(("damage", "part"), DAMAGE)
def test_damaged_lesions_are_refused_even_with_a_fresh_checksum(damage, part):
    Calibrator(lesions=Lesions()).calibrate(*masks_of(40)).save("calibration.json")
    state = storage.read_state(Path("calibration.json"))
    state.pop("sha256")
    storage.write_state(Path("copy.json"), storage.seal(state))
    Calibrator.load("copy.json")

    damage(state["calibration"]["lesions"])
    storage.write_state(Path("copy.json"), storage.seal(state))
    with pytest.raises(ValueError, match=f"damaged.*{part}"):
        Calibrator.load("copy.json")

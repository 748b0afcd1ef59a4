import os

import pytest
import torch

os.environ["MPLBACKEND"] = "Agg"
torch.set_num_threads(1)
pytest.register_assert_rewrite("toys")


@pytest.fixture(autouse=True)
def _seeded_in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


@pytest.fixture
def data_root():
    from public_data import DATA_ROOT

    if not DATA_ROOT.is_dir():
        pytest.skip("the public data sets are absent")
    return DATA_ROOT

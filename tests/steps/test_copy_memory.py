"""The copy of the module is cheap, and is freed when its loop ends."""

import gc
import weakref

import lightning
import numpy as np
import pytest
import torch
from monai.data import MetaTensor
from PIL import Image
from stepping import Stepping, layers
from torch import nn
from toys import CALIBRATION, NEW, TRAIN, Model, assert_same, calibrated, loader, tolerating, trainer

from lightning_compass import CompassCallback, CompassWarning, is_measuring
from lightning_compass.model.tracing.copying import Copier
from lightning_compass.model.tracing.storages import StorageMap


@pytest.fixture
def _no_automatic_collection():
    gc.disable()
    yield
    gc.enable()


SEEN = weakref.WeakSet()


class Noting(Model):
    """Notes the last layer of each copy that runs."""

    def __init__(self):
        super().__init__()
        self.net.last.register_forward_hook(lambda layer, *_: SEEN.add(layer))

    def on_after_batch_transfer(self, batch, dataloader_idx):
        SEEN.add(self.net.last)
        return batch


class ReferringToItself(Noting):
    def __init__(self):
        super().__init__()
        self.net.last.call = self.net.last.forward


class WithStartHooks(Noting):
    def on_validation_start(self):
        pass

    def on_predict_start(self):
        pass

    on_test_start = on_validation_start


def live_layers():
    return sum(type(item) is nn.Conv2d for item in gc.get_objects())


@pytest.mark.usefixtures("_no_automatic_collection")
@pytest.mark.parametrize("kind", [Noting, ReferringToItself, WithStartHooks])
@layers
def test_no_copy_outlives_its_loop(kind, layer):
    model, compass = kind(), CompassCallback(layer)
    run = trainer(compass)
    gc.collect()
    SEEN.clear()
    before = live_layers()
    for job in (
        lambda: run.fit(model, loader(TRAIN)),
        lambda: run.validate(model, loader(CALIBRATION), verbose=False),
        lambda: run.test(model, loader(NEW), verbose=False),
        lambda: run.predict(model, loader(NEW)),
        lambda: compass.calibrate(model, loader(CALIBRATION)),
        lambda: compass.predict(model, loader(NEW)),
        lambda: compass.sweep(model, loader(NEW[:2])),
    ):
        with tolerating():
            job()
        assert list(SEEN) == [model.net.last]
    assert live_layers() == before


@pytest.mark.usefixtures("_no_automatic_collection")
def test_each_trial_of_layers_frees_its_copy():
    model, copies_at_once = ReferringToItself(), []
    model.net.last.register_forward_hook(lambda *_: copies_at_once.append(len(SEEN)))
    gc.collect()
    SEEN.clear()
    with tolerating():
        CompassCallback("auto").fit_directions(model, loader(TRAIN), val_loader=loader(CALIBRATION))
    assert max(copies_at_once) == 3  # for the batch hooks, for learning the directions, and for one trial


def test_an_ordinary_copy_is_freed_without_a_collection(monkeypatch):
    collections = []
    monkeypatch.setattr(gc, "collect", lambda: collections.append(1))
    model = Stepping(lambda module, image, batch: module(image) > module.trainer.world_size - 1)
    trainer(CompassCallback()).validate(model, loader(CALIBRATION), verbose=False)
    assert collections == []


def copy_of(module):
    return Copier(module, lambda value, copier: None)(module)


def test_a_small_view_is_copied_without_its_storage():
    everything = torch.arange(100_000.0).view(100, 1000)
    module = nn.Module()
    module.row, module.same_row, module.column = everything[3], everything[3], everything[:, 5]
    module.weight = nn.Parameter(everything[4])
    copy = copy_of(module)
    for name in ("row", "column", "weight"):
        view = getattr(copy, name)
        assert torch.equal(view, getattr(module, name))
        assert view.untyped_storage().nbytes() == view.nbytes
    copy.row += 1
    assert (copy.same_row[0], module.row[0]) == (3001, 3000)


def test_a_view_of_what_the_module_holds_still_follows_it():
    module = nn.Module()
    everything = torch.zeros(100, 10)
    module.row, module.everything = everything[3], everything
    copy = copy_of(module)
    copy.everything += 1
    assert (copy.row.sum(), module.row.sum()) == (10, 0)


class Data(lightning.LightningDataModule):
    def __init__(self):
        super().__init__()
        self.array, self.tensor = np.ones((64, 128, 128), np.float32), torch.ones(64, 128, 128)
        self.cases = [{"image": torch.ones(128, 128), "label": np.ones((128, 128))} for _ in range(64)]
        self.with_affine, self.picture = MetaTensor(torch.ones(64, 128, 128)), Image.new("RGB", (1024, 1024))
        self.count = torch.zeros(1)

    def val_dataloader(self):
        return loader(CALIBRATION)

    def on_after_batch_transfer(self, batch, dataloader_idx):
        if is_measuring():
            self.count += 1
            Data.look(self)
        return batch

    @staticmethod
    def look(copy):
        pass


def addresses(data):
    arrays = data.array, data.tensor, data.with_affine, *data.cases[-1].values()
    return [id(data.picture), *(np.asarray(array).ctypes.data for array in arrays)]


@pytest.mark.parametrize("verb", ["validate", "calibrate"])
def test_a_datamodules_data_is_shared_and_its_state_is_copied(verb, monkeypatch):
    def step(module, image, batch):
        if is_measuring() and verb == "validate":
            Data.look(module.trainer.datamodule)
            image = image * module.trainer.datamodule.tensor[0, :16, :16].unsqueeze_(0)
        return module(image)

    data, compass, seen = Data(), CompassCallback(), []
    monkeypatch.setattr(Data, "look", lambda copy: seen.append((copy is data, addresses(copy))))
    if verb == "validate":
        trainer(compass).validate(Stepping(step), data, verbose=False)
    else:
        compass.calibrate(Stepping(step), data)
    assert len(seen) > 5
    assert seen == [(False, addresses(data))] * len(seen)
    assert data.count == 0
    assert_same(compass.scores, calibrated(Model()).scores)


CHANGES = {
    "an array": lambda data: data.array.__setitem__(0, 7),
    "a tensor": lambda data: data.tensor.zero_(),
    "a tensor's view": lambda data: data.tensor[3].unbind()[0].add_(1),
    "a tensor, as out": lambda data: torch.neg(data.tensor, out=data.tensor),
    "a tensor's array": lambda data: data.tensor.numpy().__setitem__(0, 7),
    "an array, as a tensor": lambda data: torch.from_numpy(data.array)[2].add_(1),
    "a case": lambda data: data.cases[-1]["image"].mul_(2),
}


@pytest.mark.filterwarnings("ignore:The given NumPy array is not writable")
@pytest.mark.parametrize("name", CHANGES)
def test_a_change_of_a_datamodules_data_counts_as_a_write(name):
    def step(module, image, batch):
        mask = module(image) > 0
        if is_measuring():
            CHANGES[name](module.trainer.datamodule)
        return mask

    data = Data()
    with pytest.warns(CompassWarning, match="about to change.*the DataModule's data.*is_measuring"):
        trainer(CompassCallback()).validate(Stepping(step), data, verbose=False)
    assert all((values == 1).all() for values in (data.array, data.tensor, data.cases[-1]["image"]))


def test_a_storage_is_known_through_collections_and_forgotten_once_freed():
    known, kept = StorageMap(), torch.ones(3)
    known[kept.untyped_storage()] = "kept"
    for number in range(1000):
        fresh = torch.ones(3).untyped_storage()
        assert fresh not in known  # though it may lie where a freed one lay
        known[fresh] = number
    gc.collect()
    assert known.get(kept[1:].untyped_storage()) == "kept"
    assert len(known) < 100

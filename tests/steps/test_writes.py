"""Our runs write nothing, whatever the writer, and let harmless things pass."""

import asyncio
import contextvars
import gc
import io
import logging
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import textwrap
import threading
import types
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

import cv2
import h5py
import itk
import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK
import torch
from cv2 import imwrite
from PIL import Image
from torch import save

from lightning_compass import is_measuring
from lightning_compass.model.isolation.binding import WriteStopped
from lightning_compass.model.isolation.guard import WriteGuard

PIXELS = np.ones((4, 4), np.uint8)


def disk():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def finished(thread):
    thread.start()
    thread.join()


def in_a_thread(function):
    finished(threading.Thread(target=function))


def compiler(name="cupy.cuda.compiler"):
    """Like CuPy's, it drafts a file in the folder and then moves it into place."""
    module = types.ModuleType(name)
    source = """
        import os, shutil, tempfile
        def keep(path):
            os.makedirs(os.path.dirname(path), exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=os.path.dirname(path), delete=False) as draft:
                draft.write(b"kernel")
            shutil.move(draft.name, path)
    """
    exec(textwrap.dedent(source), vars(module))
    return module


def in_a_pool(write, name):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(write, name, PIXELS).result()


def while_unwinding():
    try:
        save(torch.ones(1), "new.pt")
    finally:
        imwrite("new.png", PIXELS)


def swallowing():
    for write in (lambda: imwrite("new.png", PIXELS), lambda: save(1, "new.pt"), lambda: np.save("new.npy", PIXELS)):
        with suppress(BaseException):
            write()


def through_itks_writer():
    writer = itk.ImageFileWriter.New(Input=itk.image_from_array(PIXELS), FileName="new.nii")
    writer.Update()


def beside_the_target():
    with tempfile.NamedTemporaryFile(dir="folder", delete=False) as file:
        os.replace(file.name, "old.txt")


WRITERS = {
    "text": lambda: Path("old.txt").write_text("lost"),
    "append": lambda: open("old.txt", "a").close(),
    "numpy": lambda: np.savez_compressed("new.npz", PIXELS),
    "memory map": lambda: np.memmap("old.txt", mode="r+"),
    "nibabel": lambda: nibabel.save(nibabel.Nifti1Image(PIXELS, np.eye(4)), "new.nii.gz"),
    "pynrrd": lambda: nrrd.write("new.nrrd", PIXELS),
    "Pillow": lambda: Image.fromarray(PIXELS).save("new.png"),
    "torch": lambda: save(torch.ones(1), Path("old.txt")),
    "SimpleITK": lambda: SimpleITK.WriteImage(SimpleITK.GetImageFromArray(PIXELS), "new.mha"),
    "ITK": lambda: itk.imwrite(itk.image_from_array(PIXELS), "new.nii"),
    "ITK's writer": through_itks_writer,
    "OpenCV": lambda: imwrite("new.png", PIXELS),
    "h5py": lambda: h5py.File("old.txt", "w"),
    "SQLite": lambda: sqlite3.connect("new.db"),
    "folder": lambda: os.makedirs("new/deeper"),
    "remove": lambda: os.remove("old.txt"),
    "rename": lambda: os.rename("old.txt", "new.txt"),
    "copy": lambda: shutil.copy("old.txt", "new.txt"),
    "tree": lambda: shutil.rmtree("folder"),
    "draft": beside_the_target,
    "process": lambda: subprocess.run([sys.executable, "-c", "open('new.txt', 'w')"]),
    "pool of processes": lambda: ProcessPoolExecutor(1).submit(np.save, "new.npy", PIXELS).result(),
    "thread": lambda: in_a_thread(lambda: imwrite("new.png", PIXELS)),
    "pool": lambda: in_a_pool(np.save, "new.npy"),
    "OpenCV in a pool": lambda: in_a_pool(imwrite, "new.png"),
    "OpenCV through map": lambda: list(map(cv2.imwrite, ["new.png"], [PIXELS])),
    "OpenCV through partial": lambda: partial(cv2.imwrite, "new.png")(PIXELS),
    "a name like a database's to read": lambda: np.save("folder/tta_mode=rot90.npy", PIXELS),
    "SQLite with a mode": lambda: sqlite3.connect("file:new.db?mode=rwc", uri=True),
    "emptying a log": lambda: logging.FileHandler("old.txt", mode="w"),
    "Windows' copy": lambda: sys.audit("_winapi.CopyFile2", "folder", "old.txt", 0),
    "a context of its own": lambda: contextvars.Context().run(np.save, "new.npy", PIXELS),
    "asyncio": lambda: asyncio.run(asyncio.to_thread(save, 1, "new.pt")),
    "a timer": lambda: finished(threading.Timer(0, save, (1, "new.pt"))),
    "a compiler, outside its cache": lambda: compiler().keep("folder/kernel.cubin"),
    "a cache, by no compiler": lambda: compiler("mine.saving").keep("folder/cache/kernel.cubin"),
    "unwinding": while_unwinding,
    "swallowed": swallowing,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_write_is_stopped_before_it_happens(name):
    Path("old.txt").write_text("kept")
    Path("folder").mkdir()
    before, guard = disk(), WriteGuard()
    with suppress(WriteStopped):
        guard.run(WRITERS[name])
    assert guard.stopped
    assert disk() == before
    assert sys.getprofile() is None
    assert cv2.imwrite is imwrite


def test_what_was_open_before_the_run_is_stopped_too():
    with open("old.txt", "w") as file, h5py.File("old.h5", "w") as table:
        for write in (lambda: file.write("x"), lambda: table.create_dataset("a", data=PIXELS)):
            with pytest.raises(WriteStopped):
                WriteGuard().run(write)
        assert (file.tell(), len(table)) == (0, 0)


def with_temporary_files():
    with (
        tempfile.TemporaryDirectory() as folder,
        tempfile.NamedTemporaryFile() as file,
        tempfile.TemporaryFile() as other,
    ):
        os.makedirs(f"{folder}/inner")
        SimpleITK.WriteImage(SimpleITK.GetImageFromArray(PIXELS), f"{folder}/inner/mask.mha")
        save(torch.ones(1), file.name)
        file.write(b"x")
        other.write(b"x")


def with_a_log_file():
    log = logging.getLogger("a step")
    log.addHandler(handler := logging.FileHandler("step.log", delay=True))
    log.warning("predicted")
    log.removeHandler(handler)
    handler.close()


def with_an_import():
    sys.path.insert(0, "")
    try:
        __import__("imported_in_a_step")
    finally:
        sys.path.pop(0)


HARMLESS = {
    "reading": lambda: Path("old.txt").read_text(),
    "reading with h5py": lambda: h5py.File("old.h5").close(),
    "reading with SQLite": lambda: sqlite3.connect("file:old.txt?mode=ro&cache=shared", uri=True).close(),
    "printing": lambda: (print("x"), sys.stderr.write("x")),
    "the null device": lambda: Path(os.devnull).write_text("x"),
    "memory": lambda: (save(torch.ones(1), io.BytesIO()), np.save(io.BytesIO(), PIXELS), sqlite3.connect(":memory:")),
    "a folder that exists": lambda: (os.makedirs("folder", exist_ok=True), Path("folder").mkdir(exist_ok=True)),
    "temporary files": with_temporary_files,
    "logging": with_a_log_file,
    "a compiler's cache": lambda: compiler().keep(".cupy/kernel_cache/kernel.cubin"),
    "a compiler's cache, where the user has put it": lambda: compiler().keep("kernels/kernel.cubin"),
    "importing": with_an_import,
    "a filter": lambda: SimpleITK.ConnectedComponentImageFilter().Execute(SimpleITK.GetImageFromArray(PIXELS)),
    "computing in a thread": lambda: in_a_thread(PIXELS.sum),
}


@pytest.mark.parametrize("name", HARMLESS)
def test_harmless_things_pass(name, monkeypatch):
    monkeypatch.setenv("CUPY_CACHE_DIR", "kernels")
    Path("old.txt").write_text("kept")
    Path("imported_in_a_step.py").write_text("")
    Path("folder").mkdir()
    h5py.File("old.h5", "w").close()
    guard = WriteGuard()
    guard.run(HARMLESS[name])
    assert guard.stopped == []


def test_other_threads_and_the_garbage_collector_are_free_to_write():
    inside, written = threading.Event(), threading.Event()
    other = threading.Thread(target=lambda: (inside.wait(), np.save("other.npy", is_measuring()), written.set()))
    other.start()
    gc.collect()
    circle = [tempfile.TemporaryDirectory(dir=".", prefix="left")]
    circle.append(circle)
    del circle
    guard = WriteGuard()
    with pytest.warns(ResourceWarning):
        assert guard.run(lambda: (gc.collect(), inside.set(), written.wait(20), is_measuring())[-1])
    assert (guard.stopped, list(Path().glob("left*")), bool(np.load("other.npy"))) == ([], [], False)


def test_a_thread_of_our_run_does_not_keep_the_program_alive():
    done = threading.Event()
    waiting = threading.Thread(target=done.wait)
    WriteGuard().run(lambda: waiting.start())
    done.set()
    waiting.join()
    assert waiting.daemon


def test_a_users_module_with_a_name_like_a_harmless_one_is_stopped():
    namespace = {"__name__": "logging_utils"}
    exec("def save():\n    open('new.txt', 'w')", namespace)
    with pytest.raises(WriteStopped):
        WriteGuard().run(namespace["save"])
    assert not Path("new.txt").exists()

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import lightning_compass

PACKAGE = Path(lightning_compass.__file__).parent


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)


def test_importing_loads_neither_lightgbm_nor_matplotlib():
    code = (
        "import sys, lightning_compass, lightning_compass.plots; print({'lightgbm', 'matplotlib'} & set(sys.modules))"
    )
    assert python(code).stdout.strip() == "set()"


@pytest.mark.slow
@pytest.mark.parametrize("package", ["lightning.pytorch", "pytorch_lightning"])
def test_importing_leaves_lightnings_logging_with_the_users_package(package):
    code = f"import logging, {package} as own; from lightning_compass import *"
    done = python(f"{code}; logging.getLogger('{package}').setLevel('ERROR'); own.Trainer()")
    assert "GPU available" not in done.stdout + done.stderr


ROOMS = [
    "trainer",
    "workflow",
    "guards",
    "measurement",
    "state",
    "perturbation",
    "steps",
    "files",
    "isolation",
    "network",
    "inputs",
    "metrics",
    "conformal",
]


@pytest.mark.parametrize("room", ROOMS)
def test_imports_run_one_way(room):
    forbidden = {"callback", "writer", "command", "interval_table", "report", *ROOMS[: ROOMS.index(room)]}
    forbidden |= set() if room == "trainer" else {"lightning", "pytorch_lightning", "plots", "evaluation"}
    nodes = [node for path in (PACKAGE / room).glob("*.py") for node in ast.walk(ast.parse(path.read_text()))]
    names = [f"{node.module}.{each.name}" for node in nodes if isinstance(node, ast.ImportFrom) for each in node.names]
    names += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    known_import = "threading" if room == "isolation" else "torch"
    assert known_import in names
    assert not [name for name in names if name.removeprefix("lightning_compass.").split(".")[0] in forbidden]

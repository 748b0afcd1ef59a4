import ast
import subprocess
import sys
from pathlib import Path

import pytest
from saved import study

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


def imports_by_file():
    """For each source file, what it imports anywhere in it, as dotted names within the package where they are ours."""
    found = {}
    for path in PACKAGE.rglob("*.py"):
        names = []
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, "a relative import would escape these tests"
                names += [f"{node.module}.{each.name}" for each in node.names]
            elif isinstance(node, ast.Import):
                names += [each.name for each in node.names]
        found[path.relative_to(PACKAGE).as_posix()] = [name.removeprefix("lightning_compass.") for name in names]
    return found


IMPORTS = imports_by_file()
LIBRARIES = {"lightning", "pytorch_lightning", "monai"}
# What each part below the line may not import. All else is above it.
BELOW_THE_LINE = {
    "files": {"command", "model", "trainer", *LIBRARIES},
    "command": {"model", "trainer", *LIBRARIES},
    "model": {"command", "trainer", "lightning", "pytorch_lightning"},
    "trainer": {"command"},
}


def forbidden_imports(path, forbidden):
    return [(path, name) for name in IMPORTS[path] if name.split(".")[0] in forbidden]


def test_nothing_above_the_line_imports_anything_below_it():
    doors = ("__init__.py", "__main__.py")
    above = [path for path in IMPORTS if path.split("/")[0] not in (*BELOW_THE_LINE, *doors)]
    assert {"calibrator.py", "measure/given/parts.py", "store/state.py", "report/page.py"} <= set(above)
    assert [each for path in above for each in forbidden_imports(path, {*BELOW_THE_LINE, *LIBRARIES})] == []


@pytest.mark.parametrize("part", BELOW_THE_LINE)
def test_below_the_line_imports_run_one_way(part):
    paths = [path for path in IMPORTS if path.startswith(f"{part}/")]
    assert any(name.startswith("measure.") for path in paths for name in IMPORTS[path])
    assert [each for path in paths for each in forbidden_imports(path, BELOW_THE_LINE[part])] == []


def test_one_file_imports_the_tracer():
    importers = {path for path, names in IMPORTS.items() if any(name.startswith("model.tracing") for name in names)}
    assert {path for path in importers if not path.startswith("model/tracing/")} == {"model/automatic.py"}


def loaded_by(code):
    """The packages that a program has imported when it ends."""
    program = f"import atexit, sys; atexit.register(lambda: print(*sys.modules, file=sys.stderr)); {code}"
    return {name.split(".")[0] for name in python(program).stderr.split()}


def test_the_commands_help_loads_no_torch():
    loaded = loaded_by("from lightning_compass.command.main import main; main(['calibrate', '--help'])")
    assert "argparse" in loaded
    assert not loaded & {"torch", "numpy"}


def test_the_command_and_the_calibrator_need_no_lightning_monai_or_pandas():
    study()
    lines = [
        "calibrate predictions labels --out state.json",
        "test state.json predictions labels",
        "predict state.json predictions --out table.csv --report page.html",
    ]
    loaded = loaded_by(
        "from lightning_compass.command.main import main; from lightning_compass import Calibrator, read_masks; "
        f"assert [main(line.split()) for line in {lines}] == [0, 0, 0]; "
        "Calibrator.load('state.json').predict(read_masks('predictions'))"
    )
    assert "torch" in loaded
    assert not loaded & {*LIBRARIES, "torchmetrics", "pandas"}


def test_every_public_name_can_be_imported():
    assert all(callable(getattr(lightning_compass, name)) for name in lightning_compass.__all__)

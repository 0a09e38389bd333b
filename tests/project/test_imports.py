"""Imports point down and form no circle, also under `TYPE_CHECKING` and inside functions."""

import ast
import graphlib
import re
import shutil
import sys
import tomllib

import pytest
from support.commands import ROOT

PACKAGE = "bilevel_lightning"
FLOORS = [
    {"core"},
    {"runtime", "storage"},
    {"data", "parallel"},
    {"engine"},
    {"training"},
    {"shared", "episodic"},
    {"runs", "checks"},
    {"api"},
    {"cli"},
    {"__init__", "__main__"},
]
HEIGHTS = {part: height for height, floor in enumerate(FLOORS) for part in floor}


def imports_of(root, folder):
    """Each file's module, with all the modules that it imports."""
    found = {}
    for path in (root / folder).rglob("*.py"):
        parts = path.relative_to(root).with_suffix("").parts
        names = found.setdefault(".".join(parts), set())
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                names.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = [*(parts[: -node.level] if node.level else ()), *(node.module.split(".") if node.module else ())]
                for alias in node.names:  # which may be a module itself
                    inner = root.joinpath(*base, alias.name)
                    names.add(
                        ".".join([*base, alias.name] if inner.with_suffix(".py").exists() or inner.is_dir() else base)
                    )
    return found


def faults_in(root):
    graph, faults = imports_of(root, PACKAGE), []
    for module, names in graph.items():
        home = module.split(".")[1]
        for name in names:
            top, part, *_ = [*name.split("."), "__init__"]
            upward = top == PACKAGE and part != home and HEIGHTS[part] >= HEIGHTS[home]
            lightning = top == "lightning" and HEIGHTS[home] < HEIGHTS["training"]
            foreign = home == "core" and top not in {PACKAGE, "torch", *sys.stdlib_module_names}
            foreign = foreign and (module, top) != (
                f"{PACKAGE}.core.optimizers",
                "higher",
            )  # the one file that knows it
            if upward or lightning or foreign or top in ("bilevel_tasks", "tasks"):
                faults.append(f"{module} imports {name}")
    try:
        graphlib.TopologicalSorter(graph | imports_of(root, "tasks")).prepare()
    except graphlib.CycleError as error:
        faults.append(f"a circle: {error.args[1]}")
    return faults


def test_imports_point_down_and_form_no_circle():
    assert faults_in(ROOT) == []
    used = {name for names in imports_of(ROOT, "tasks").values() for name in names}
    assert {name for name in used if name.startswith(PACKAGE)} == {PACKAGE}


@pytest.mark.parametrize(
    ("file", "line", "words"),
    [
        ("engine/state/run_state.py", "from .. import runs", "state imports bilevel_lightning.runs"),
        ("engine/state/run_state.py", "import bilevel_lightning as bl", "state imports bilevel_lightning"),
        ("engine/state/run_state.py", "from lightning import Trainer", "state imports lightning"),
        ("shared/data.py", "from ..episodic.data import EpisodicData", "data imports bilevel_lightning.episodic"),
        ("core/vectors.py", "def late():\n    from . import krylov", "a circle"),
        ("engine/state/run_state.py", "if TYPE_CHECKING:\n    from ..engine import StepEngine", "a circle"),
    ],
)
@pytest.mark.slow
def test_a_planted_import_is_found(file, line, words, tmp_path):
    shutil.copytree(ROOT / PACKAGE, tmp_path / PACKAGE, ignore=shutil.ignore_patterns("__pycache__"))
    with (tmp_path / PACKAGE / file).open("a") as source:
        source.write(line)
    assert words in " ".join(faults_in(tmp_path))


def test_only_the_three_modules_touch_their_private_fields():
    files = [path for folder in (PACKAGE, "tasks") for path in (ROOT / folder).rglob("*.py")]
    touching = {
        path.relative_to(ROOT / PACKAGE).as_posix() for path in files if re.search(r"(?i)\b_bl_", path.read_text())
    }
    assert touching == {"training/module.py", "shared/module.py", "episodic/module.py"}


def test_the_dependencies_are_those_that_are_imported():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    declared = project["dependencies"] + extras["text"] + extras["pretrained"][1:]
    modules = {"pillow": "PIL", "pyyaml": "yaml", "backports.zstd": "backports"}
    source = "".join(path.read_text() for path in (ROOT / "tasks").rglob("*.py"))
    on_demand = set(re.findall(r'(?:imported\("|"(?=backports))(\w+)', source))
    names = {re.split(r"[>=\[]", requirement)[0] for requirement in declared}
    used = {
        name.partition(".")[0]
        for names in (imports_of(ROOT, PACKAGE) | imports_of(ROOT, "tasks")).values()
        for name in names
    }
    assert (used | on_demand) - sys.stdlib_module_names - {"bilevel_lightning", "tasks"} == {
        modules.get(n, n.replace("-", "_")) for n in names
    }

"""Imports point down and form no cycle, also under `TYPE_CHECKING` and inside functions."""

import ast
import graphlib
import re
import shutil
import sys
import tomllib

import pytest
from support.commands import ROOT

PACKAGE = "bilevel_lightning"
LAYERS = {
    PACKAGE: [
        {"core"},
        {"runtime", "storage"},
        {"data", "parallel"},
        {"engine"},
        {"training"},
        {"shared", "episodic"},
        {"runs", "checks"},
        {"scoring"},
        {"api"},
        {"cli"},
        {"__init__", "__main__"},
    ],
    "tasks": [
        {"extras"},
        {"io", "backbones"},
        {"pretrained"},
        {"fewshot", "text", "selection", "supervised", "sinusoid", "toy"},
        {"labelling"},
        {"api"},
        {"__init__"},
    ],
}
HEIGHTS = {
    package: {part: height for height, layer in enumerate(layers) for part in layer}
    for package, layers in LAYERS.items()
}


def imports_of(root, folder):
    """Maps each file's module to all the modules that it imports."""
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


def is_allowed(module, name):
    package, home, *_ = module.split(".")
    top, part, *_ = [*name.split("."), "__init__"]
    heights = HEIGHTS[package]
    if top == package:
        return part == home or heights[part] < heights[home]
    if package == "tasks":
        return name == PACKAGE or top not in (PACKAGE, "bilevel_tasks")
    if home == "core":
        knows_higher = module == f"{PACKAGE}.core.unrolling.optimizers"
        return top in {"torch", *sys.stdlib_module_names} or (top == "higher" and knows_higher)
    return top not in ("bilevel_tasks", "tasks") and (top != "lightning" or heights[home] >= heights["training"])


def faults_in(root):
    graph = imports_of(root, PACKAGE) | imports_of(root, "tasks")
    faults = [f"{module} imports {name}" for module in graph for name in graph[module] if not is_allowed(module, name)]
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        faults.append(f"a cycle: {error.args[1]}")
    return faults


def test_imports_point_down_and_form_no_cycle():
    assert faults_in(ROOT) == []


@pytest.mark.parametrize(
    ("file", "line", "words"),
    [
        (f"{PACKAGE}/engine/buffers.py", "from .. import runs", "buffers imports bilevel_lightning.runs"),
        (f"{PACKAGE}/engine/buffers.py", "import bilevel_lightning as bl", "buffers imports bilevel_lightning"),
        (f"{PACKAGE}/engine/buffers.py", "from lightning import Trainer", "buffers imports lightning"),
        (f"{PACKAGE}/shared/data.py", "from ..episodic import data", "data imports bilevel_lightning.episodic"),
        (f"{PACKAGE}/core/vectors.py", "def late():\n    from . import krylov", "a cycle"),
        (f"{PACKAGE}/engine/buffers.py", "if TYPE_CHECKING:\n    from .engine import StepEngine", "a cycle"),
        ("tasks/pretrained/hub.py", "from ..fewshot import splits", "hub imports tasks.fewshot.splits"),
        ("tasks/selection/rows.py", "from ..text import tokens", "rows imports tasks.text.tokens"),
        ("tasks/toy.py", "from bilevel_lightning.core import seeds", "toy imports bilevel_lightning.core.seeds"),
    ],
)
@pytest.mark.slow
def test_a_planted_import_is_found(file, line, words, tmp_path):
    for package in LAYERS:
        shutil.copytree(ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("__pycache__"))
    with (tmp_path / file).open("a") as source:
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
    declared = project["dependencies"] + extras["text"] + extras["data"] + extras["pretrained"][1:]
    modules = {"pillow": "PIL", "pyyaml": "yaml", "backports.zstd": "backports"}
    source = "".join(path.read_text() for path in (ROOT / "tasks").rglob("*.py"))
    on_demand = set(re.findall(r'(?:imported\("|"(?=backports))(\w+)', source))
    on_demand.add("datasets")  # Users import it, and hand over its objects.
    names = {re.split(r"[>=\[]", requirement)[0] for requirement in declared}
    used = {
        name.partition(".")[0]
        for names in (imports_of(ROOT, PACKAGE) | imports_of(ROOT, "tasks")).values()
        for name in names
    }
    assert (used | on_demand) - sys.stdlib_module_names - {"bilevel_lightning", "tasks"} == {
        modules.get(n, n.replace("-", "_")) for n in names
    }

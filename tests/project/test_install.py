"""The package as users get it, away from the checkout."""

import ast
import shutil
import subprocess
import sys
import sysconfig
import tomllib
from pathlib import Path

import pytest
from support.commands import ROOT, launch, results

PACKAGED = ("bilevel_lightning", "tasks", "configs", "pyproject.toml", "README.md")


@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=pytest.mark.extended)])
def test_an_installed_package_trains_glyphs_from_another_folder(source, tmp_path):
    project, home = tmp_path / "project", tmp_path / "environment"
    shutil.copytree(ROOT, project, ignore=lambda at, names: set(names) - set(PACKAGED) if Path(at) == ROOT else [])
    if source == "wheel":
        launch(["--wheel", "--no-isolation", project], [sys.executable, "-m", "build"])
        (package,) = (project / "dist").iterdir()
    else:
        author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for command in (["init"], ["add", "."], ["commit", "-m", "test"]):
            subprocess.run(["git", *author, *command], cwd=project, check=True, capture_output=True)
        package = f"git+file://{project}"
    # A new environment that borrows the dependencies. The editable install is not seen through a plain path.
    launch(["--without-pip", home], [sys.executable, "-m", "venv"])
    (packages,) = home.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    python = [home / "bin" / "python"]
    launch(
        ["-m", "pip", "install", "--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed", package],
        python,
    )
    shutil.rmtree(project)
    few = ["--trainer.max_steps=30", "--data.val_episodes=10", "--data.test_episodes=30"]
    launch(["fit", "--config", "glyphs", *few], [home / "bin" / "bilevel-lightning"], PYTHONPATH="")
    assert results("runs/glyphs")["test/accuracy"] > 0.75
    where = launch(["-c", "import bilevel_configs as c, bilevel_lightning as b; print(c.__file__, b.__file__)"], python)
    assert all(Path(path).is_relative_to(packages) for path in where.output.split())


def imports(folder):
    for path in (ROOT / folder).rglob("*.py"):
        package = path.relative_to(ROOT).parent.parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield ".".join([*package[: len(package) - node.level + 1] * bool(node.level), node.module or ""])


def test_imports_point_one_way():
    heights = {"core": 0, "training": 1, "shared": 2, "episodic": 2, "runs": 3, "checks": 3, "api": 4, "cli": 5}
    for layer in heights.keys() - {"api"}:
        own = [
            name.split(".") for name in imports(f"bilevel_lightning/{layer}") if name.startswith("bilevel_lightning.")
        ]
        assert all(heights[parts[1]] < heights[layer] for parts in own if parts[1] not in (layer, "")), layer
    core = {name for name in imports("bilevel_lightning/core") if not name.startswith("bilevel_lightning.core")}
    assert {name.partition(".")[0] for name in core} - sys.stdlib_module_names == {"torch"}
    assert not [name for name in imports("bilevel_lightning") if name.startswith(("bilevel_tasks", "tasks"))]
    assert {name for name in imports("tasks") if name.startswith("bilevel_lightning")} == {"bilevel_lightning"}


def test_the_dependencies_are_those_that_are_imported():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    declared = project["dependencies"] + project["optional-dependencies"]["text"]
    modules = {"pillow": "PIL", "pyyaml": "yaml"}
    names = {requirement.partition(">")[0].partition("[")[0] for requirement in declared}
    used = {name.partition(".")[0] for folder in ("bilevel_lightning", "tasks") for name in imports(folder)}
    assert used - sys.stdlib_module_names - {"bilevel_lightning", "tasks"} == {
        modules.get(n, n.replace("-", "_")) for n in names
    }

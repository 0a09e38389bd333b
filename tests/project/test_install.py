"""The package as users get it, away from the checkout."""

import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from support.commands import ROOT, launch, results

PACKAGED = ("bilevel_lightning", "tasks", "configs", "pyproject.toml", "README.md")


@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=pytest.mark.extended)])
@pytest.mark.slow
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
    assert "--query" in launch(["predict", "--help"], [home / "bin" / "bilevel-lightning"], PYTHONPATH="").output
    where = launch(["-c", "import bilevel_configs as c, bilevel_lightning as b; print(c.__file__, b.__file__)"], python)
    assert all(Path(path).is_relative_to(packages) for path in where.output.split())

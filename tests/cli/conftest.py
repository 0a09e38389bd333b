import sys
from pathlib import Path

import pytest

from bilevel_lightning.cli import plugins

ENTRY_POINTS = """
[bilevel_lightning.commands]
greet = extension:GREET
fit = extension:GREET
[bilevel_lightning.configs]
extension = extension
[bilevel_lightning.classes]
extension = extension
"""
MODULE = """
import bilevel_lightning as bl


class Gentle(bl.AdaPAG):
    pass


class Greet:
    summary = "say hello"

    def parse(self, name, arguments):
        return " ".join(arguments)

    def load(self):
        return lambda names: print("Hello,", names)


GREET = Greet()
"""


@pytest.fixture
def extension(monkeypatch):
    """Installs a package that registers a command, its configs and its classes, and returns the package's folder."""
    site = Path("site").absolute()
    package, metadata = site / "extension", site / "extension-1.dist-info"
    package.mkdir(parents=True)
    metadata.mkdir()
    (package / "__init__.py").write_text(MODULE)
    (metadata / "METADATA").write_text("Name: extension\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text(ENTRY_POINTS)
    monkeypatch.syspath_prepend(site)
    plugins._installed.cache_clear()
    yield package
    plugins._installed.cache_clear()
    sys.modules.pop("extension", None)

"""The layers, and the promise that a method is described in one file."""

import ast
import pydoc
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import get_args

import pytest

import fastpseudo as fp
from fastpseudo.estimators.registry import methods
from fastpseudo.inputs.options.aliases import MethodName, Weights
from fastpseudo.models.weightings import WEIGHTINGS
from tests.support import ROOT

LAYERS = [
    "core",
    "files",
    "inputs",
    "records",
    "models",
    "estimators",
    "inference",
    "diagnostics",
    "results",
    "reporting",
    "designs",
    "api",
    "simulate",
    "cli",
    "__init__",
    "__main__",
]
KERNEL_LAYERS = ["runtime", "regression", "survival", "screening", "__init__"]
PACKAGE = ROOT / "fastpseudo"
FILES = sorted(PACKAGE.rglob("*.py"))


def nodes(path):
    return list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def imported(path):
    """The full name of everything that a file imports."""
    folder = path.relative_to(ROOT).parts[:-1]
    for node in nodes(path):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = folder[: len(folder) + 1 - node.level] if node.level else ()
            yield from ([*start, *(node.module or "").split(), alias.name] for alias in node.names)


def layer(path):
    return Path(path.relative_to(PACKAGE).parts[0]).stem


def test_a_layer_imports_only_from_those_above_it():
    for path in FILES:
        for name in imported(path):
            package, *rest = ".".join(name).split(".")
            if package == "fastpseudo" and rest != ["__version__"]:
                assert LAYERS.index(rest[0]) <= LAYERS.index(layer(path)), (path, name)
            assert not (package == "pandas" and layer(path) == "inference"), path


def test_a_folder_of_kernels_imports_only_from_those_above_it():
    for path in (ROOT / "kernels/fastpseudo_kernels").rglob("*.py"):
        own = Path(path.relative_to(ROOT).parts[2]).stem
        for name in imported(path):
            if name[0] == "kernels":
                assert KERNEL_LAYERS.index(name[2].partition(".")[0]) <= KERNEL_LAYERS.index(own), (path, name)


def test_the_kernels_import_nothing_of_ours_or_of_pandas():
    for path in (ROOT / "kernels").rglob("*.py"):
        assert not {"fastpseudo", "pandas"} & {name[0].partition(".")[0] for name in imported(path)}, path


def test_no_file_reaches_into_the_private_members_of_another():
    for path in FILES:
        private = [node for node in nodes(path) if isinstance(node, ast.Attribute) and node.attr.startswith("_")]
        own = {node.attr for node in private if ast.unparse(node.value) in ("self", "super()")} | {
            "_getframe",
            "_tr",
            "_tc",
            "_tbl",
            "_p",
        }  # Python's and python-docx's.
        assert not [node.attr for node in private if node.attr not in own and not node.attr.endswith("__")], path


DESIGNS = re.compile(r"grace|emulat|histor(y|ies)|randomi[sz]|trial|adherence|per.protocol|intention.to", re.I)


def test_nothing_outside_their_folder_and_the_entry_points_names_a_design():
    """Names, messages, docstrings and comments alike, in the kernels too."""
    shared = [path for path in FILES if layer(path) not in ("designs", "api", "cli", "simulate", "__init__")]
    paths = [*shared, *(ROOT / "kernels").rglob("*.py")]
    lines = (f"{path.name}: {line}" for path in paths for line in path.read_text(encoding="utf-8").splitlines())
    assert not [line for line in lines if DESIGNS.search(line)]


def test_no_model_asks_how_a_design_matrix_is_stored():
    asking = re.compile(r"isinstance\([^)]*\b(Blocks|Coded)\b|isinstance\([\w.]*(basis|values), np.ndarray")
    assert not [path.name for path in FILES if asking.search(path.read_text(encoding="utf-8"))]


def test_help_shows_no_private_type():
    for name in set(fp.__all__) - {"simulate"}:
        signatures = [line for line in pydoc.render_doc(getattr(fp, name)).splitlines() if "(" in line and ":" in line]
        assert not [line for line in signatures if "aliases" in line or "numpy._typing" in line], name


def test_an_editor_completes_only_names_that_exist():
    assert set(get_args(get_args(MethodName)[0])) <= set(methods())
    assert set(WEIGHTINGS) <= set(get_args(get_args(Weights)[0]))


TOY = """
from ..inputs.options.declarations import Method
from .hazards import WeightedHazards


class Toy(WeightedHazards):
    def evaluate(self, block, out):
        estimates = super().evaluate(block, out)
        if out is not None:
            out *= {error}
        return estimates


METHODS = [Method(name="toy", build=Toy, wording="a toy for the tests", censoring_given="arm")]
"""


@pytest.mark.parametrize(("error", "checks", "status"), [(1, "toy", 0), (1.01, "toy and estimand", 1)])
def test_a_method_is_added_by_one_file(tmp_path, error, checks, status):
    for source in (Path(fp.__file__).parent, ROOT / "tests"):
        shutil.copytree(source, tmp_path / source.name)
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    (tmp_path / "fastpseudo/estimators/toy.py").write_text(TOY.format(error=error))

    def run(*words):
        return subprocess.run([sys.executable, "-m", *words], cwd=tmp_path, capture_output=True, text=True)

    done = run("pytest", "tests/estimators/common", "-q", "-k", checks)
    assert done.returncode == status, done.stdout
    if not status:
        fp.simulate.Cao(300).sample(0).to_csv(tmp_path / "a.csv")
        flags = ["--time=time", "--event=event", "--treatment=arm", "--method=toy"]
        assert "toy" in run("fastpseudo", "estimate", "--help").stdout
        assert "a toy for the tests" in run("fastpseudo", "estimate", "a.csv", *flags).stdout
        assert "would ignore censoring" in run("fastpseudo", "estimate", "a.csv", *flags, "--censoring=1").stderr

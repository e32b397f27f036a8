"""The shape that `docs/code.md` describes."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import torch_rcs

PACKAGE = Path(torch_rcs.__file__).parent
TREES = {path: ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


def test_imports_point_down_the_map():
    text = (Path(__file__).parents[1] / "docs" / "code.md").read_text()
    order = re.findall(r"^\| `(\w+)/` \|", text.partition("\n## ")[0], re.MULTILINE)
    assert sorted(order) == sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))
    for path, tree in TREES.items():
        if (own := path.relative_to(PACKAGE).parts[0]) in order:
            used = {x.split(".")[1] for x in imported(tree) if x.startswith("torch_rcs.")}
            assert not used & set(order[: order.index(own)]), path


def test_only_the_command_knows_of_argparse():
    users = {path.parent.name for path, tree in TREES.items() if "argparse" in imported(tree)}
    assert users == {"_cli"}


def test_no_two_classes_share_a_name():
    nodes = (node for tree in TREES.values() for node in ast.walk(tree))
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_the_map_names_files_that_exist():
    root = Path(__file__).parents[1]
    names = re.findall(r"`([\w/]+\.(?:py|html|js))`", (root / "docs" / "code.md").read_text())
    files = [path.as_posix() for top in (PACKAGE, root / "tests") for path in top.rglob("*")]
    written = {"report.html", "review.html"}
    assert {x for x in names if not any(file.endswith(f"/{x}") for file in files)} <= written


def test_no_modules_import_each_other_in_a_circle():
    """An import inside a function counts too. A circle raises `CycleError`, which names it."""

    def name_of(path):
        parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
        return ".".join(parts).removesuffix(".__init__")

    modules = {name_of(path): tree for path, tree in TREES.items()}

    def used(tree):
        for node in (x for x in ast.walk(tree) if isinstance(x, ast.ImportFrom)):
            for own in (f"{node.module}.{alias.name}" for alias in node.names):
                yield own if own in modules else node.module

    TopologicalSorter({name: [*used(tree)] for name, tree in modules.items()}).prepare()

"""No files import each other in a circle, and no package reads another's private attributes."""

import ast
import graphlib
from collections import defaultdict

import pytest

from support import ROOT

# The hooks of `Board`, which every back end implements.
HOOKS = {"_store", "_select"}


@pytest.fixture(scope="module")
def sources():
    """Each module's syntax tree by its name, in which a package's own file is "__init__"."""
    trees = {}
    for folder in ("milac_hw", "calibration", "drivers", "simulator"):
        for path in (ROOT / folder).rglob("*.py"):
            parts = path.relative_to(ROOT).with_suffix("").parts
            if not {"pico", "micropython"} & set(parts):
                name = ".".join(parts if folder == "milac_hw" else ("milac_hw", *parts))
                trees[name] = ast.parse(path.read_text("utf-8"))
    return trees


def imported(tree, known):
    """The modules that a file imports anywhere: at its top, in a function, or for types alone."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            choices = [[alias.name, f"{alias.name}.__init__"] for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            inner = [f"{node.module}.{alias.name}" for alias in node.names]
            choices = [[name, f"{name}.__init__", node.module, f"{node.module}.__init__"] for name in inner]
        else:
            continue
        for names in choices:
            yield from [name for name in names if name in known][:1]


def circle(trees):
    try:
        graphlib.TopologicalSorter({name: set(imported(tree, trees)) for name, tree in trees.items()}).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def defined(tree):
    """The attributes that a file sets, and the names in its classes' bodies."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield node.attr
        for statement in node.body if isinstance(node, ast.ClassDef) else ():
            if isinstance(statement, ast.FunctionDef):
                yield statement.name
            else:
                names = (name for name in ast.walk(statement) if isinstance(name, ast.Name))
                yield from (name.id for name in names if isinstance(name.ctx, ast.Store))


def package(module):
    """The folder of a file, such as milac_hw.drivers.link."""
    return module.rpartition(".")[0]


def trespasses(trees):
    owners = defaultdict(set)
    for module, tree in trees.items():
        for name in defined(tree):
            owners[name].add(package(module))
    for module, tree in trees.items():
        for node in ast.walk(tree):
            if not isinstance(node, ast.Attribute) or not node.attr.startswith("_") or node.attr.endswith("__"):
                continue
            if node.attr not in HOOKS and owners[node.attr] and package(module) not in owners[node.attr]:
                yield f"{module}, line {node.lineno}: {ast.unparse(node)}"


def test_no_files_import_each_other_in_a_circle(sources):
    assert len(sources) > 200
    assert circle(sources) is None


def test_no_package_reads_a_private_attribute_of_another(sources):
    found = list(trespasses(sources))
    assert not found, "\n".join(found)


def test_the_checks_see_a_circle_of_types_and_a_private_attribute():
    texts = {
        "top.a.one": "if TYPE_CHECKING:\n    from top.b import two\nclass One:\n    _secret: int",
        "top.b.two": "from top.a.one import One\nOne()._secret",
    }
    trees = {name: ast.parse(text) for name, text in texts.items()}
    assert set(circle(trees)) == set(texts)
    assert list(trespasses(trees)) == ["top.b.two, line 2: One()._secret"]

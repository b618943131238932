"""The rules of docs/architecture.md, held against the source."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import control_gchi2 as gc
from control_gchi2._kinds import KINDS

PACKAGE = Path(gc.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(
        path.read_text("utf-8")
    )
    for path in PACKAGE.rglob("*.py")
    if path.name != "__init__.py"
}
NAMED_TUPLE = {"_replace", "_asdict", "_fields"}


def stage(module):
    return module.split(".")[0]


def nodes(module, kind):
    return [node for node in ast.walk(MODULES[module]) if isinstance(node, kind)]


def imports(module):
    """The package's modules that this one imports, even for type checks alone."""
    for node in nodes(module, ast.ImportFrom):
        if node.level:
            parent = module.split(".")[: -node.level]
            source = ".".join([*parent, *filter(None, [node.module])])
            inside = [f"{source}.{alias.name}".lstrip(".") for alias in node.names]
            yield from [source] if source in MODULES else inside


def test_imports_follow_the_manuals_order():
    page = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text("utf-8")
    rows = re.findall(r"^\| (`_.*?) \|", page, re.MULTILINE)
    order = [name for row in rows for name in re.findall(r"`(\w+)", row)]
    for module in MODULES:
        for target in imports(module):
            assert order.index(stage(target)) <= order.index(stage(module)), module


def test_imports_form_no_circle():
    order = TopologicalSorter({module: set(imports(module)) for module in MODULES})
    assert set(order.static_order()) == set(MODULES)


def test_no_stage_reads_the_private_fields_of_another():
    defined = {stage(module): set() for module in MODULES}
    for module in MODULES:
        for cls in nodes(module, ast.ClassDef):
            for node in ast.walk(cls):
                if isinstance(node, ast.FunctionDef):
                    defined[stage(module)].add(node.name)
                elif isinstance(node, ast.AnnAssign) and hasattr(node.target, "id"):
                    defined[stage(module)].add(node.target.id)
    defined = {key: names | NAMED_TUPLE for key, names in defined.items()}
    for module in MODULES:
        for node in nodes(module, ast.Attribute):
            private = node.attr.startswith("_") and not node.attr.startswith("__")
            owner = getattr(node.value, "id", None)
            if private and owner not in ("self", "sys") and node.attr != "_set":
                assert node.attr in defined[stage(module)], (module, node.attr)
        for node in nodes(module, ast.ImportFrom):
            assert not (node.module and any(a.name[0] == "_" for a in node.names)), (
                module
            )


def test_only_the_statistics_know_the_kinds():
    settings = {name for kind in KINDS.values() for name in kind.setting_names}
    classes = {kind.__name__ for kind in KINDS.values()}
    for module in (module for module in MODULES if stage(module) != "_statistics"):
        for comparison in nodes(module, ast.Compare):
            words = {getattr(node, "value", None) for node in ast.walk(comparison)}
            assert not words & set(KINDS), module
        for node in nodes(module, ast.Attribute):
            owner = getattr(node.value, "id", getattr(node.value, "attr", ""))
            assert not (owner.endswith("statistic") and node.attr in settings), module
        for call in nodes(module, ast.Call):
            if getattr(call.func, "id", None) == "isinstance":
                assert getattr(call.args[1], "id", None) not in classes, module

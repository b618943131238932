"""The rules of docs/architecture.md, held against the source."""

import ast
import gc as garbage
import pickle
import re
import sys
import weakref
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import numpy as np
from cases import observer

import control_gchi2 as gc
from control_gchi2 import _core
from control_gchi2._detector.detector import runner_of
from control_gchi2._kinds import KINDS

PACKAGE = Path(gc.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(
        ".__init__"
    ): path
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}
TREES = {name: ast.parse(path.read_text("utf-8")) for name, path in MODULES.items()}
MANUAL = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text("utf-8")
ORDER = re.findall(r"^\| `(_\w+)(?:/|\.py)` \|", MANUAL, re.MULTILINE)
SHARED = {"_common", "_numerics", "_arguments"}
NAMED_TUPLE = {"_replace", "_asdict", "_fields"}


def stage(module):
    return module.split(".")[0]


def nodes(module, kind):
    return [node for node in ast.walk(TREES[module]) if isinstance(node, kind)]


def imports(module):
    """The package's modules that this one imports, even for type checks alone."""
    folders = MODULES[module].relative_to(PACKAGE).parts
    for node in nodes(module, ast.ImportFrom):
        if node.level:
            source = ".".join([*folders[: -node.level], *filter(None, [node.module])])
            for alias in node.names:
                inside = f"{source}.{alias.name}".lstrip(".")
                yield inside if inside in MODULES else source
        else:
            assert not node.module.startswith("control_gchi2"), module


def files_entered(call):
    """The package's files in which any function runs during a call."""
    entered = set()
    sys.setprofile(lambda frame, *_: entered.add(Path(frame.f_code.co_filename)))
    try:
        call()
    finally:
        sys.setprofile(None)
    return {name for name, path in MODULES.items() if path in entered}


def test_the_core_imports_no_feature():
    for module in MODULES:
        if stage(module) in {*SHARED, "_core"}:
            assert set(map(stage, imports(module))) <= {*SHARED, "_core"}, module


def test_the_core_reads_in_the_order_that_it_states():
    stated = re.findall(
        r"^    ([a-z]+)  +[a-zA-Z]", _core.__doc__.split("The plant's")[0], re.MULTILINE
    )
    order = [f"_core.{name}" for name in stated]
    assert sorted(order) == sorted(m for m in MODULES if m.startswith("_core."))
    for i, module in enumerate(order):
        assert {m for m in imports(module) if stage(m) == "_core"} <= set(order[:i])


def test_the_papers_tuning_stays_in_the_core():
    design = observer("six_modes")
    entered = files_entered(lambda: gc.tune_detector(design, 1e-3))
    assert {"_core.residual", "_core.rate", "_core.tuning"} <= entered
    outside = {m for m in entered if stage(m) not in {*SHARED, "_core"}}
    assert outside == {
        "_detector.detector",
        "_kinds",
    }  # the way in, and the kinds' table
    assert len([m for m in entered if stage(m) != "_common"]) <= 15


def test_imports_follow_the_manuals_order():
    assert sorted(ORDER) == sorted(set(map(stage, MODULES)))
    public = {
        getattr(gc, n).__module__.removeprefix("control_gchi2.")
        for n in gc.__all__
        if n.islower()
    }
    for module in MODULES:
        for target in map(stage, imports(module)):
            makes_detectors = module in public and target in ("_parts", "_detector")
            is_lower = ORDER.index(target) <= ORDER.index(stage(module))
            assert is_lower or makes_detectors, (module, target)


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


def test_only_the_kinds_know_each_other():
    settings = {name for kind in KINDS.values() for name in kind.setting_names}
    classes = {kind.__name__ for kind in KINDS.values()}
    for module in (module for module in MODULES if stage(module) != "_kinds"):
        for comparison in nodes(module, ast.Compare):
            words = {getattr(node, "value", None) for node in ast.walk(comparison)}
            assert not words & set(KINDS), module
        for node in nodes(module, ast.Attribute):
            owner = getattr(node.value, "id", getattr(node.value, "attr", ""))
            assert not (owner.endswith("statistic") and node.attr in settings), module
        for call in nodes(module, ast.Call):
            if getattr(call.func, "id", None) == "isinstance":
                assert getattr(call.args[1], "id", None) not in classes, module


def test_each_class_name_has_one_meaning():
    names = Counter(c.name.lstrip("_") for m in MODULES for c in nodes(m, ast.ClassDef))
    assert [name for name, uses in names.items() if uses > 1] == []


def test_a_detector_keeps_nothing_of_the_logs_that_it_has_seen():
    detector = gc.tune_detector(observer("two_outputs"), 0.05, kind="cusum")
    y = gc.simulate(detector, 900, rng=0).outputs
    detector.run(y, 0)
    before = pickle.dumps(detector)
    y[1, np.arange(900) % 3 > 0] = np.nan  # a slow sensor, whose pattern is simulated
    first = detector.run(y, 0).statistic
    assert runner_of(detector).pattern_thresholds.kept
    after = pickle.dumps(detector)
    assert b"_missing" not in after
    for copy in map(pickle.loads, (before, after)):
        np.testing.assert_array_equal(copy.run(y, 0).statistic, first)

    runner = weakref.ref(runner_of(detector))
    del detector
    garbage.collect()
    assert runner() is None

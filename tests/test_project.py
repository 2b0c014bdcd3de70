"""What CONTRIBUTING.md says of the code's layers and its version."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import mdpcg

ROOT = Path(__file__).parents[1]
SOURCE = ROOT / "src" / "mdpcg"


def modules():
    """Each file, by its dotted name within the package."""
    return {
        ".".join(path.relative_to(SOURCE).with_suffix("").parts).removesuffix(".__init__"): path
        for path in SOURCE.rglob("*.py*")
        if path.suffix in (".py", ".pyi") and (path.parent != SOURCE or path.stem[:2] != "__")
    }


def imports():
    known, graph = modules(), {}
    for name, path in known.items():
        graph[name] = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("mdpcg"):
                parent = node.module.removeprefix("mdpcg").lstrip(".")
                inner = (f"{parent}.{each.name}".lstrip(".") for each in node.names)
                graph[name] |= {each if each in known else parent for each in inner} - {""}
    return graph


def test_imports_point_up_the_table_of_layers():
    rows = re.findall(r"^\| \d+ \| (.*?) \|", (ROOT / "CONTRIBUTING.md").read_text("utf-8"), re.M)
    layers = {name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}
    assert set(layers) == {name.split(".")[0] for name in modules()}
    downward = [
        (name, other)
        for name, others in imports().items()
        for other in others
        if layers[other.split(".")[0]] > layers[name.split(".")[0]]
    ]
    assert downward == []


def test_imports_form_no_cycle():
    assert set(TopologicalSorter(imports()).static_order()) == set(modules())


def test_the_version_is_the_same_everywhere():
    header = Path(mdpcg.get_include(), "mdpcg", "mdpcg.hpp").read_text("utf-8")
    assert f'#define MDPCG_VERSION "{mdpcg.__version__}"' in header
    assert f"\nversion: {mdpcg.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")

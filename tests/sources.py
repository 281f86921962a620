"""Reading the project's own modules and notebooks."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

import nbformat

ROOT = Path(__file__).parents[1]
STORED = ROOT / "tests" / "stored"


def code_cells(path):
    return [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]


def syntax(path):
    if path.suffix == ".ipynb":
        return ast.parse("\n".join(cell.source for cell in code_cells(path)))
    return ast.parse(path.read_bytes())


def imports(path):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(syntax(path)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{alias.name}" for alias in node.names)


def code_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def examples(page):
    return "\n".join(code_blocks(page))

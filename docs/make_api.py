"""Write api.md from the docstrings."""

import dataclasses
import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

import mdpcg
from mdpcg.rideshare import Parameters, Zones
from mdpcg.routing import Roads

PAGE = Path(__file__).with_name("api.md")
INTRO = """# API reference

These are all the public Python names. `make api` writes this page from the docstrings, and `help()`
shows those with their examples.
"""


def page() -> str:
    inner = filter(inspect.ismodule, map(vars(mdpcg).get, mdpcg.__all__))
    modules: list[Any] = [mdpcg, *inner, import_module("mdpcg.report")]
    links = (f"[{each.__name__}](#{each.__name__.replace('.', '')})" for each in modules)
    lines = [INTRO, " | ".join(links) + "\n"]
    for module in modules:
        lines += [f"## {module.__name__}\n", _prose(module)]
        for name in sorted(module.__all__, key=lambda name: (name.lower(), name)):
            if not inspect.ismodule(thing := getattr(module, name)):
                lines += _entry(name, thing)
    return "\n".join(lines)


def _entry(name: str, thing: Any) -> Iterator[str]:
    yield f"### `{name}{_arguments(thing)}`\n"
    yield _prose(thing)
    own = vars(thing) if inspect.isclass(thing) else {}
    members = {key: getattr(thing, key) for key in own if not key.startswith("_")}
    if properties := [
        f"- `{key}`: {' '.join(_prose(member).split())}\n"
        for key, member in members.items()
        if isinstance(member, property | cached_property)
    ]:
        yield "".join(properties)
    for key, member in members.items():
        if callable(member) and member.__qualname__.startswith(name):
            yield f"**`{name}.{key}{_arguments(member)}`** {_prose(member)}"


def _arguments(thing: Any) -> str:
    """Without annotations, whose text depends on the releases of Python and NumPy."""
    if inspect.isclass(thing) and not _is_made_by_users(thing):
        return ""
    given = inspect.signature(thing).parameters.values()
    plain = [each.replace(annotation=each.empty) for each in given if each.name != "self"]
    return str(inspect.Signature(plain)).replace("=Ellipsis", "=...")


def _is_made_by_users(kind: type) -> bool:
    if dataclasses.is_dataclass(kind):
        return kind in (mdpcg.Response, Parameters, Zones)
    return inspect.isfunction(kind.__init__) and kind is not Roads


def _prose(thing: Any) -> str:
    text = inspect.getdoc(thing)
    if not text:
        raise ValueError(f"{thing} is public, but has no docstring.")
    parts = text.replace("``", "`").split("\n\n")
    return "\n\n".join(_paragraph(part) for part in parts if not part.startswith(">>>")) + "\n"


def _paragraph(text: str) -> str:
    title, _, body = text.partition(":\n")
    if title not in ("Args", "Attributes", "Raises", "Warns"):
        return text
    verb = f"{title} " if title in ("Raises", "Warns") else ""
    items = re.sub(r"^    (\w+): ", rf"- {verb}`\1`: ", body, flags=re.MULTILINE)
    return re.sub(r"\n +", " ", items)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")

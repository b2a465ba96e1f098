"""Writes the reference from the docstrings, with pdoc: `python docs/reference.py FOLDER`."""

import inspect
import sys
from pathlib import Path

from pdoc import doc, render

import mergeable as mg
from mergeable.dask.accessor import SketchAccessor

MODULES = ["", ".dask", ".interop", ".plot", ".store", ".tables", ".tails", ".testing"]


def show_inherited(cls: doc.Class) -> None:
    """pdoc leaves out what comes from a private base. Only `Sketch`'s is left to that class."""
    common = {} if cls.obj is mg.Sketch else vars(mg.Sketch) | vars(mg.Sketch.__base__)
    cls.own_members = [
        member
        for name, member in cls.members.items()
        if name not in common or inspect.getattr_static(cls.obj, name) is not common[name]
    ]
    cls.own_members = [m for m in cls.own_members if m.docstring or not isinstance(m, doc.Variable)]
    cls.inherited_members = {}
    cls.bases = [] if cls.obj is mg.Sketch else [("mergeable", "Sketch", "Sketch")]


def write(folder: Path) -> None:
    render.configure(docformat="google", show_source=False)
    modules = {f"mergeable{end}": doc.Module.from_name(f"mergeable{end}") for end in MODULES}
    modules["mergeable"].submodules = list(modules.values())[1:]
    source = SketchAccessor.__module__, SketchAccessor.__name__
    accessor = doc.Class("mergeable.dask", "SketchAccessor", SketchAccessor, source)
    modules["mergeable.dask"].members[accessor.name] = accessor
    for member in modules["mergeable"].members.values():
        if isinstance(member, doc.Class) and issubclass(member.obj, mg.Sketch):
            show_inherited(member)
    pages = {
        f"{name.replace('.', '/')}.html": render.html_module(module, modules)
        for name, module in modules.items()
    }
    pages |= {"index.html": render.html_index(modules), "search.js": render.search_index(modules)}
    (folder / "mergeable").mkdir(parents=True, exist_ok=True)
    for name, text in pages.items():
        (folder / name).write_text(text, encoding="utf-8")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
    print(Path(sys.argv[1], "index.html"))

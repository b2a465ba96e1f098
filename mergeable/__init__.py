"""Mergeable streaming sketches: small summaries of big data, with honest error bounds.

The names in `__all__` here and in the modules `dask`, `interop`, `plot`, `tables`, `tails` and
`testing` are the public interface. Every other module is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mergeable import _forms, _moved

__version__ = "0.1.0"

_forms.install()
_moved.install()

if TYPE_CHECKING:
    from mergeable._catalog import *  # noqa: F403
else:
    # NumPy loads with the first name that is used, so `--help` starts at once.

    def __getattr__(name: str) -> Any:
        if name in ("dask", "interop", "plot", "tables", "tails", "testing"):
            return import_module(f"mergeable.{name}")
        if name == "__all__" or name[0].isupper() or name in ("deserialize", "load", "merge"):
            catalog = import_module("mergeable._catalog")
            globals().update({key: getattr(catalog, key) for key in ["__all__", *catalog.__all__]})
            if name in globals():
                return globals()[name]
        raise AttributeError(f"module 'mergeable' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]

"""Mergeable streaming sketches: small summaries of big data, with honest error bounds.

The names in `__all__` here and in the modules `dask`, `interop`, `plot`, `store`, `tables`,
`tails` and `testing` are the public interface. Every other module is private.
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
    # Nothing is imported until a name is used, so `--help` starts at once. The commonest names
    # import only their own modules, and any other imports the whole catalogue.
    _HOMES = {
        "DDSketch": "quantiles.ddsketch",
        "HyperLogLog": "distinct.hyperloglog",
        "KLL": "quantiles.kll",
        "KMV": "distinct.kmv",
        "Moments": "moments",
        "deserialize": "protocol.storing",
        "load": "_loading",
        "merge": "protocol.sketch",
    }

    def __getattr__(name: str) -> Any:
        if name in ("dask", "interop", "plot", "store", "tables", "tails", "testing"):
            return import_module(f"mergeable.{name}")
        if name in _HOMES:
            globals()[name] = getattr(import_module(f"mergeable.{_HOMES[name]}"), name)
            return globals()[name]
        if name == "__all__" or name[:1].isupper():
            catalog = import_module("mergeable._catalog")
            globals().update({key: getattr(catalog, key) for key in ["__all__", *catalog.__all__]})
            if name in globals():
                return globals()[name]
        raise AttributeError(f"module 'mergeable' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]

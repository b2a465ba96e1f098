"""A sketch as a document, which is what the envelope holds, and back. See docs/format.md.

This is compiled only because a small sketch would otherwise spend most of its time here.
"""

import sys

import mergeable
from mergeable.codec.envelope import seal
from mergeable.core.errors import FormatError, SketchError
from mergeable.protocol.parameters import parameter_names
from mergeable.protocol.parts import HasParts, walk

# This has every class of sketch, by its stored name. Loading looks nowhere else.
TYPES = {}


def sealed(sketch):
    """A sketch's bytes, in the lowest format that can hold all its parts."""
    version = sketch._format
    if isinstance(sketch, HasParts):
        version = max([part._format for part in walk(sketch)])
    return seal(document_of(sketch), version)


cpdef dict document_of(sketch):
    return {
        "type": sketch._type_name,
        "hash": sketch._hash_name,
        "parameters": sketch._parameters(),
        "state": state_of(sketch),
    }


cpdef dict state_of(sketch):
    cdef dict state = {"n": sketch._n, "nulls": sketch._nulls}
    if sketch._random is not None:
        state["random"] = sketch._random.dump()
    state.update(sketch._dump())
    return state


cpdef restore(document):
    """The sketch in a document that `document_of` made. Nothing in the document is trusted."""
    name = document.get("type", str)
    cls = document.known_class(name) or latest_class(name)
    if cls is None or cls.__abstractmethods__:
        raise FormatError(
            f"unknown sketch type {name!r}: import the module that defines it, or upgrade mergeable"
        )
    try:
        if issubclass(cls, HasParts):
            sketch = cls._blank(document)
        else:
            sketch = cls(**stored_parameters(cls, document))
    except FormatError:
        raise
    except (SketchError, TypeError, ValueError) as error:
        raise FormatError(f"the stored {name} has bad parameters: {error}") from None
    hash_name = document.get("hash", str)
    if hash_name != sketch._hash_name:
        raise FormatError(f"the stored {name} uses an unknown hash, {hash_name!r}")
    set_state(sketch, document.child("state"))
    return sketch


cpdef dict stored_parameters(cls, document):
    cdef dict stored = document.get("parameters", dict)
    cdef dict parameters = {}
    cdef Py_ssize_t found = 0
    for name in <tuple>parameter_names(cls):
        if name in stored:
            parameters[name] = stored[name]
            found += 1
        else:
            document.require(name in cls._optional, "wrong parameters")
            parameters[name] = cls._optional[name]
    document.require(found == len(stored), "wrong parameters")
    return parameters


cpdef set_state(sketch, state):
    """Give an empty sketch the state that `state_of` made."""
    sketch._n = state.integer("n")
    sketch._nulls = state.integer("nulls")
    if sketch._random is not None:
        sketch._random = sketch._random.load(state.child("random"))
    sketch._load(state)


cpdef latest_class(name):
    """The class of a stored name, or None.

    Unpickling registers classes too, such as one that a notebook has since redefined. So what the
    class's module now holds under its name comes first.
    """
    if name not in TYPES and name[:1].isupper():
        getattr(mergeable, name, None)  # This imports the class if it is one of ours.
    cls = TYPES.get(name)
    if cls is None or cls._built_in:
        return cls
    current = getattr(sys.modules.get(cls.__module__), cls.__name__, None)
    is_redefined = isinstance(current, type) and getattr(current, "_type_name", None) == name
    return current if is_redefined else cls

"""A sketch's parameters, which are the arguments of its constructor."""

cimport cython
from cpython.object cimport PyObject_GenericSetAttr

from mergeable.core.locks cimport PyObject_GenericGetDict, PyObject_GenericSetDict
from mergeable.protocol.quick cimport Quick

import inspect
from functools import cache

from mergeable.core.errors import BadValueError
from mergeable.core.locks import Turn
from mergeable.protocol.parts import HasParts


@cache
def parameter_names(cls):
    """The sketch that a combinator is given is one of its parts, and no parameter."""
    names = tuple(inspect.signature(cls.__init__).parameters)[1:]
    return tuple([name for name in names if not (name == "sketch" and issubclass(cls, HasParts))])


def given_parameters(sketch):
    """The constructor's arguments, without the optional ones that have their defaults."""
    cdef dict parameters = {name: getattr(sketch, name) for name in parameter_names(type(sketch))}
    for name, default in sketch._optional.items():
        if name in parameters and parameters[name] == default:
            del parameters[name]
    return parameters


def remade(sketch, **changes):
    """An empty sketch with the parameters of another, but for the changes."""
    if isinstance(sketch, HasParts):
        return sketch._remade(**changes)
    return type(sketch)(**sketch._parameters() | changes)


def overwrite(sketch, **parameters):
    """Change parameters along with the state, as a merge of unequal sketches does."""
    vars(sketch).update(parameters)


@cython.binding(True)
def set_attribute(sketch, str name, value):
    """This is `Sketch.__setattr__`."""
    cdef dict attributes = PyObject_GenericGetDict(sketch, NULL)
    if name in attributes and sketch._built_in and name in parameter_names(type(sketch)):
        change_parameter(sketch, name, value)
    elif name == "__dict__":  # `Shared` has no setter for this.
        PyObject_GenericSetDict(sketch, value, NULL)
    else:
        PyObject_GenericSetAttr(sketch, name, value)
    if isinstance(sketch, Quick):
        (<Quick>sketch).state = None


cdef change_parameter(sketch, str name, value):
    """Kernels trust the state to fit the parameters, so a new value makes a new state."""
    with Turn(sketch):
        if value == getattr(sketch, name):
            return
        if sketch._holds_data():
            raise BadValueError(f"{name} cannot change once a sketch holds data; make a new one")
        changed = remade(sketch, **{name: value})
        changed._random = sketch._random
        sketch.__dict__ = vars(sketch) | vars(changed)

"""Describe every public name: its members, and their arguments and defaults."""

import inspect

import atrl
from tests.release.program import returned_objects


def arguments(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # an exception class
        return []
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in parameters
        if p.name != "self"
    ]


def members(name, thing):
    found = {}
    for member in (m for m in dir(thing) if not m.startswith("_")):
        value = inspect.getattr_static(thing, member, None)
        is_method = inspect.isfunction(value) or isinstance(value, classmethod)
        found[f"{name}.{member}"] = arguments(getattr(thing, member)) if is_method else None
    return found


def surface():
    """Give the arguments of each callable, and None for any other attribute."""
    found = {}
    for module in (atrl, atrl.datasets, atrl.simulation):
        for name in module.__all__:
            thing = getattr(module, name)
            label = f"{module.__name__}.{name}"
            # These are made by atrl alone, so their constructors are private.
            is_called = callable(thing) and name not in ("Results", "TargetSummary")
            found[label] = arguments(thing) if is_called else None
            if inspect.isclass(thing) and not issubclass(thing, Exception):
                found |= members(label, thing)
    for name, thing in returned_objects().items():
        found |= members(name, thing)
    return found

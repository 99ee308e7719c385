"""Describe what a version offers as JSON, and list the ways in which a later version falls short of that."""

import argparse
import dataclasses
import functools
import inspect
import json
import math
import runpy
import warnings
from collections.abc import Mapping
from unittest import mock

PACKAGES = ("bluesky_loggp", "sim_devices")
SPECIAL_METHODS = ("call", "len", "iter", "getitem", "add", "radd", "mul", "rmul", "enter", "exit")
_POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
_VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")
_OF_A_PROTOCOL = [["args", "VAR_POSITIONAL"], ["kwargs", "VAR_KEYWORD"]]  # though no call of one succeeds


def resolve(path):
    """What `from module import name` gives, for "module:name"."""
    module, name = path.split(":")
    return getattr(__import__(module, fromlist=[name]), name)


def is_ours(kind):
    return kind.__module__.split(".")[0] in PACKAGES


def plain(value):
    """A default or a constant as JSON, without the names of modules."""
    if isinstance(value, float) and not math.isfinite(value):
        return repr(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    return "<code>" if callable(value) else "<object>"


def as_stored(value):
    return json.loads(json.dumps(value, default=lambda array: array.tolist()))


def lost(old, new, where=""):
    """Where the JSON `new` lacks or changes something of `old`. A mapping may gain keys, at any depth."""
    if isinstance(old, dict) and isinstance(new, dict):
        gone = [f"{where}/{key} is gone" for key in old if key not in new]
        return gone + [fault for key in old if key in new for fault in lost(old[key], new[key], f"{where}/{key}")]
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return [fault for pair in zip(old, new, strict=True) for fault in lost(*pair, where)]
    same = math.isclose(old, new, rel_tol=1e-12) if isinstance(old, float) and isinstance(new, float) else old == new
    return [] if same else [f"{where} was {old!r}, and is {new!r}"]


def parameters(function):
    """A row of name, kind and any default for each. None where Python knows no signature, as for an exception."""
    try:
        signature = inspect.signature(function)
    except ValueError:
        return None
    return [
        [one.name, one.kind.name, *([] if one.default is one.empty else [plain(one.default)])]
        for one in signature.parameters.values()
    ]


def broken_calls(old, new):
    """The ways in which a call that suited the parameters `old` fails, or means something else, with `new`."""
    if old is None:
        return []
    if new is None:
        return ["it has no signature"]
    faults = []
    matched = set()
    names = [name for name, *_ in new]
    for place, (name, kind, *default) in enumerate(old):
        if kind in _VARIADIC:
            if kind not in [row[1] for row in new]:
                faults.append(f"it takes no more *{name}")
            continue
        if kind == "POSITIONAL_ONLY" and place < len(new):
            found = place
        elif name in names:
            found = names.index(name)
        else:
            faults.append(f"{name} is gone")
            continue
        matched.add(found)
        _, new_kind, *new_default = new[found]
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
            faults.append(f"{name} was {kind}, and is {new_kind}")
        elif kind in _POSITIONAL and found != place:
            faults.append(f"{name} has moved from place {place} to {found}")
        if default:
            faults += lost(default, new_default, f"the default of {name}")
    for place, (name, kind, *default) in enumerate(new):
        if place not in matched and kind not in _VARIADIC and not default:
            faults.append(f"{name} is new, and has no default")
    return faults


def _method_parameters(kind, name):
    """Without `self`. None for what is no method."""
    member = inspect.getattr_static(kind, name, None)
    if isinstance(member, classmethod | staticmethod):
        return parameters(getattr(kind, name))
    if inspect.isfunction(member):
        return parameters(functools.partial(member, None))
    return None


def _members(kind):
    special = [f"__{name}__" for name in SPECIAL_METHODS]
    names = {name for base in kind.__mro__ if is_ours(base) for name in [*vars(base), *inspect.get_annotations(base)]}
    return sorted(name for name in names if not name.startswith("_") or name in special)


def _has(kind, name):
    """A property may become an attribute that `__init__` sets."""
    for base in kind.__mro__:
        constructor = vars(base).get("__init__")
        assigned = constructor.__code__.co_names if inspect.isfunction(constructor) else ()
        if name in vars(base) or name in inspect.get_annotations(base) or name in assigned:
            return True
    return False


def _is_settable(kind, name):
    member = inspect.getattr_static(kind, name, None)
    return member.fset is not None if isinstance(member, property) else None


def describe(thing, offered=None):
    """`offered` has the classes, by path, that are to be noted where they are bases of `thing`."""
    if inspect.ismodule(thing):
        return {}
    if isinstance(thing, int):  # a limit of size or a format's version, which may rise
        return {"at_least": thing}
    if not callable(thing):
        return {"value": plain(thing)}
    if not inspect.isclass(thing):
        return {"parameters": parameters(thing), "generator": inspect.isgeneratorfunction(thing)}
    bases = thing.__mro__[1:]
    built_in = [base for base in bases if base.__module__ == "builtins" and base is not object]
    return {
        "parameters": parameters(thing),
        "members": {name: _method_parameters(thing, name) for name in _members(thing)},
        "settable": [name for name in _members(thing) if _is_settable(thing, name)],
        "abstract": sorted(getattr(thing, "__abstractmethods__", ())),
        "bases": [
            *(path for path, other in (offered or {}).items() if other in bases),
            *(f"builtins:{base.__name__}" for base in built_in),
        ],
    }


def broken_promises(old, thing):
    """The ways in which `thing` falls short of the description `old`."""
    if "at_least" in old:
        return [] if thing >= old["at_least"] else [f"it has fallen from {old['at_least']} to {thing}"]
    if "value" in old:
        return lost(old["value"], plain(thing), "its value")
    if "parameters" not in old:
        return []
    was_protocol = "members" in old and old["parameters"] == _OF_A_PROTOCOL
    faults = [] if was_protocol else broken_calls(old["parameters"], parameters(thing))
    if old.get("generator") and not inspect.isgeneratorfunction(thing):
        faults.append("it is no generator function, which a queue server needs")
    if "members" not in old:
        return faults
    if not inspect.isclass(thing):
        return [*faults, "it is no class"]
    for name, signature in old["members"].items():
        if not _has(thing, name):
            faults.append(f".{name} is gone")
        elif signature is not None:
            faults += [f".{name}(): {fault}" for fault in broken_calls(signature, _method_parameters(thing, name))]
        elif _method_parameters(thing, name) is not None:
            faults.append(f".{name} has become a method")
    faults += [f".{name} cannot be set" for name in old["settable"] if _is_settable(thing, name) is False]
    required = set(getattr(thing, "__abstractmethods__", ())) - set(old["abstract"])
    faults += [f"a subclass must now define {name}" for name in sorted(required)]
    return faults + [f"it is no {path}" for path in old["bases"] if not issubclass(thing, resolve(path))]


class _ParserFoundError(Exception):
    pass


def command_line(module):
    """The flags of `python -m module`, which is stopped before it reads any."""

    def stop(parser, *_):
        raise _ParserFoundError(parser)

    with mock.patch.object(argparse.ArgumentParser, "parse_args", stop), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* found in sys.modules", RuntimeWarning)
        try:
            runpy.run_module(module, run_name="__main__")
        except _ParserFoundError as found:
            return _flags(found.args[0])
    raise AssertionError(f"python -m {module} parses no arguments")


def _flags(parser):
    flags = {}
    positionals = 0
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            flags.update({name: {"flags": _flags(command)} for name, command in action.choices.items()})
            continue
        positionals += not action.option_strings
        for name in action.option_strings or [f"argument {positionals}"]:
            flags[name] = {
                "values": action.nargs,
                "default": plain(action.default),
                "required": action.required and action.nargs != "*",
                "choices": action.choices and sorted(map(str, action.choices)),
            }
    return flags


def broken_flags(old, new):
    wider = {None: ("?", "+", "*"), "+": ("*",), "?": ("*",)}
    faults = [f"{name} is new, and required" for name in new if name not in old and new[name].get("required")]
    for name, was in old.items():
        now = new.get(name)
        if now is None:
            faults.append(f"{name} is gone")
        elif "flags" in was:
            faults += [f"{name} {fault}" for fault in broken_flags(was["flags"], now["flags"])]
        else:
            if not was["required"]:
                faults += lost({"default": was["default"], "required": False}, now, name)
            if now["values"] not in (was["values"], *wider.get(was["values"], ())):
                faults.append(f"{name} takes another number of values")
            if now["choices"] and not (was["choices"] and set(was["choices"]) <= set(now["choices"])):
                faults.append(f"{name} has fewer choices")
    return faults

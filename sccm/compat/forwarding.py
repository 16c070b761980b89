"""The import hook that serves the table in `sccm.moved`."""

import functools
import importlib
import inspect
import operator
import sys
from collections.abc import Callable, Mapping, Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

Renames = Mapping[str, str]


def _taking(function: Callable[..., Any], renames: Renames) -> Callable[..., Any]:
    """The function, which also takes its keyword arguments by their old names."""
    if not set(renames.values()) & set(inspect.signature(function).parameters):
        return function

    @functools.wraps(function)
    def forwarded(*arguments: Any, **keywords: Any) -> Any:
        # An old name wins, since `dataclasses.replace` passes the new one too.
        keywords |= {renames[old]: keywords.pop(old) for old in keywords.keys() & renames.keys()}
        return function(*arguments, **keywords)

    return forwarded


def _parsed(renames: str) -> dict[str, str]:
    return {old: new for old, _, new in (entry.partition("=") for entry in renames.split())}


def _alias(old: str, new: str) -> Any:
    module, _, function = new.rpartition(":")
    if module:

        def moved(*given: Any, **named: Any) -> Any:
            return getattr(importlib.import_module(module), function.removesuffix("()") or old)(
                *given, **named
            )

        return property(moved) if new.endswith("()") else moved
    if new.endswith("()"):
        return property(operator.methodcaller(new[:-2]))
    return property(operator.attrgetter(new), lambda self, value: setattr(self, new, value))


def _restore_members(module: ModuleType, name: str, renames: Renames) -> None:
    """`name` is a function, a class or a method."""
    *outer, last = name.split(".")
    owner = functools.reduce(getattr, outer, module)
    found = inspect.getattr_static(owner, last)
    if isinstance(found, staticmethod):
        setattr(owner, last, staticmethod(_taking(found.__func__, renames)))
    elif not isinstance(found, type):
        setattr(owner, last, _taking(found, renames))
    else:
        for old, new in renames.items():
            method = inspect.getattr_static(found, new, None)
            setattr(
                found,
                old,
                method
                if inspect.isfunction(method) or isinstance(method, staticmethod)
                else _alias(old, new),
            )
        if "__init__" in vars(found):
            _restore_members(module, f"{name}.__init__", renames)


class Forwarding(MetaPathFinder, Loader):
    def __init__(self, modules: Renames, names: Renames, members: Mapping[str, Renames]) -> None:
        self._modules, self._names, self._members = modules, names, members
        self._loaders = dict[str, Loader]()

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: object = None
    ) -> ModuleSpec | None:
        if fullname in self._modules:
            is_package = any(name.startswith(f"{fullname}.") for name in self._modules)
            return ModuleSpec(fullname, self, is_package=is_package)
        if fullname not in self._names and fullname not in self._members:
            return None
        others = (
            finder.find_spec(fullname, path) for finder in sys.meta_path if not isinstance(finder, Forwarding)
        )
        if (spec := next(filter(None, others), None)) and spec.loader:
            self._loaders[fullname], spec.loader = spec.loader, self
        return spec

    def _find(self, module: str, name: str) -> Any:
        if f"{module}.{name}" in self._modules:
            return importlib.import_module(f"{module}.{name}")
        home, _, new = _parsed(self._names.get(module, "")).get(name, name).rpartition(":")
        if name.startswith("__") or not (home := home or self._modules.get(module, module * (new != name))):
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(importlib.import_module(home), new or name)

    def exec_module(self, module: ModuleType) -> None:
        name = module.__name__
        if name in self._loaders:
            assert module.__spec__ is not None
            module.__loader__ = module.__spec__.loader = self._loaders[name]
            self._loaders[name].exec_module(module)
            # Methods come before their classes, so that an old method's name takes its old arguments too.
            for member, renames in sorted(self._members.get(name, {}).items(), reverse=True):
                _restore_members(module, member, _parsed(renames))
        elif name not in self._names and not hasattr(module, "__path__"):
            # The import system returns whatever stands in sys.modules afterwards.
            sys.modules[name] = importlib.import_module(self._modules[name])
            return
        vars(module)["__getattr__"] = functools.partial(self._find, name)

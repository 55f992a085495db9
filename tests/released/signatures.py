"""Writes the public Python names as lines, and tells whether the calls that a line allows still work."""

import ast
import inspect
import pkgutil
from inspect import Parameter

import cardlb
import cardlb_simulator

# These classes share their other members with the proxy only. The docs describe the ones listed.
_DESCRIBED = {
    "Dispatcher": {"advance", "outstanding", "release", "set_policy", "set_workers", "submit"},
    "Job": {"size", "worker"},
    "Worker": {"owner", "speed"},
    "InputError": set(),
}


def public_lines():
    lines = set()
    for package in (cardlb, cardlb_simulator):
        for name in package.__all__:
            path, value = f"{package.__name__}.{name}", getattr(package, name)
            lines.add(path + _signature(value))
            for member in _DESCRIBED.get(name, _members(value)):
                lines.add(f"{path}.{member}{_signature(getattr(value, member, None))}")
    return lines


def _members(value):
    if inspect.ismodule(value):
        names = [name for name, inner in vars(value).items() if inspect.getmodule(inner) is value]
    else:
        names = [*dir(value), *getattr(value, "__dataclass_fields__", ())] if inspect.isclass(value) else []
    return {name for name in names if not name.startswith("_")}


def _signature(value):
    """Without types or private parameters. It is empty for what a user does not call."""
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return ""
    parameters = inspect.signature(value).parameters.values()
    if any(p.name.startswith("_") and p.default is p.empty for p in parameters):
        return ""
    public = [p.replace(annotation=p.empty) for p in parameters if not p.name.startswith("_")]
    return str(inspect.Signature(public))


def breaks(line):
    """Why code that was written against this line would now fail, or behave otherwise."""
    path, bracket, parameters = line.partition("(")
    owner_path, _, name = path.rpartition(".")
    owner = pkgutil.resolve_name(owner_path)
    if name not in (owner.__all__ if "." not in owner_path else _members(owner)):
        return [f"{path} is gone"]
    value = getattr(owner, name, None)
    if not bracket:
        return [f"{path} has become a function"] if inspect.isfunction(value) else []
    if not callable(value):
        return [f"{path} cannot be called"]
    return [f"{path}: {reason}" for reason in incompatibilities(bracket + parameters, value)]


def incompatibilities(pinned, function):
    then = ast.parse(f"def f{pinned}: ...").body[0].args
    now = inspect.signature(function).parameters
    positional = [argument.arg for argument in then.args]
    defaults = dict(zip(reversed(positional), reversed(then.defaults), strict=False))
    defaults |= {a.arg: default for a, default in zip(then.kwonlyargs, then.kw_defaults, strict=True)}
    names = [*positional, *(argument.arg for argument in then.kwonlyargs)]

    reasons = []
    if [p.name for p in now.values() if p.kind is p.POSITIONAL_OR_KEYWORD][: len(positional)] != positional:
        reasons.append(f"its first parameters were {', '.join(positional)}")
    for name in names:
        if name not in now or now[name].kind is Parameter.POSITIONAL_ONLY:
            reasons.append(f"{name} is no longer a keyword")
        elif defaults.get(name) and repr(now[name].default) != ast.unparse(defaults[name]):
            reasons.append(f"the default of {name} was {ast.unparse(defaults[name])}")
    required = [
        p for p in now.values() if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]
    return reasons + [f"{p.name} is new and has no default" for p in required if p.name not in names]

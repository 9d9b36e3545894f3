"""A Griffe extension that fits the API reference to our docstrings, and to the options that optimizers inherit."""

import re
from typing import Any

import griffe

_ARGUMENTS = re.compile(r"^Args:\n((?:    .*\n?)+)", re.MULTILINE)
# The bases whose options are listed once, and not again for each method, with the public class that lists them.
_SHARED = {"Optimizer": "Optimizer", "GradientOptions": "GradientOptimizer"}


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            # A doctest needs no heading, and Markdown would take it for a quotation.
            text = re.sub(r"^>>> .*(\n.+)*", r"```pycon\n\g<0>\n```", obj.docstring.value, flags=re.MULTILINE)
            # Several arguments may share an entry. The parser would take all but the first for a type.
            obj.docstring.value = re.sub(r"^    \w+(, \w+)+:", _without_spaces, text, flags=re.MULTILINE)

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        for name in pkg.members.values():
            if name.is_alias and "optimizers" in name.target_path and name.is_class and "__init__" in name.members:
                _tidy_options(name.final_target)


def _without_spaces(names: re.Match) -> str:
    return names[0].replace(", ", ",\N{NO-BREAK SPACE}")


def _tidy_options(optimizer: griffe.Class) -> None:
    """Show the plain defaults of a method's own options, and gather the shared ones as `**options`."""
    constructor = optimizer["__init__"]
    shared = [base for base in optimizer.mro() if _SHARED.get(base.name, optimizer.name) != optimizer.name]
    options = []
    for option in constructor.parameters:
        is_wrapped = isinstance(option.default, griffe.ExprCall) and option.default.function.name == "_incidental"
        if is_wrapped and "init=False" in str(option.default):
            continue
        default = option.default.arguments[0] if is_wrapped else option.default
        inherited = (base.all_members[option.name].value for base in shared if option.name in base.all_members)
        if option.name == "shot_budget" or str(option.default) not in map(str, inherited):
            options.append(
                griffe.Parameter(option.name, annotation=option.annotation, kind=option.kind, default=default)
            )
    if shared:
        options.append(griffe.Parameter("options", kind=griffe.ParameterKind.var_keyword))
        links = " and ".join(f"[`{_SHARED[base.name]}`][qshotopt.{_SHARED[base.name]}]" for base in shared)
        _add_arguments(optimizer.docstring, f"    **options: Those of {links}.\n")
    constructor.parameters = griffe.Parameters(*options)


def _add_arguments(docstring: griffe.Docstring, lines: str) -> None:
    text = docstring.value + "\n"
    found = _ARGUMENTS.search(text)
    docstring.value = text[: found.end()] + lines + text[found.end() :] if found else f"{text}\nArgs:\n{lines}"

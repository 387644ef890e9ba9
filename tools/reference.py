"""Write the manual's two reference pages, from the docstrings and from the command itself.

Usage: python tools/reference.py

The pages are plain Markdown and are committed, so that they can be read without building the site.
A test fails if they are out of date.
"""

import dataclasses
import inspect
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import griffe
import typer

import csforest
import csforest.mlflow
from csforest.cli.app import JOBS, app
from csforest.diagnostics.stream import StreamWatch
from csforest.discovery.groups import Group, NovelGroups
from csforest.findings import Finding
from csforest.workspace.batch import Batch

DOCS = Path(__file__).parents[1] / "docs"
STAMP = "<!-- Written by tools/reference.py. Change the source, and run `make reference`. -->"
COMPATIBILITY = "Kept for compatibility"  # a docstring that says this is listed apart

PARTS: dict[str, list[Any]] = {
    "The model": [csforest.CSForest],
    "Results": [csforest.Prediction, Finding, NovelGroups, Group],
    "Workspaces": [csforest.Workspace, Batch],
    "Frozen models": [csforest.FrozenCSForest, csforest.load, StreamWatch],
    "Functions": [csforest.sample, csforest.predict_batch],
    "`csforest.metrics`": [getattr(csforest.metrics, name) for name in csforest.metrics.__all__],
    "`csforest.report`": [getattr(csforest.report, name) for name in csforest.report.__all__],
    "`csforest.mlflow`": [getattr(csforest.mlflow, name) for name in csforest.mlflow.__all__],
    "Baselines": [csforest.BCOPS, csforest.CRF, csforest.DC, csforest.ACRF, csforest.ACRFShift],
    "Errors and warnings": [
        csforest.InputError,
        csforest.CSForestWarning,
        csforest.SmallClassWarning,
        csforest.ArtefactWarning,
    ],
}


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a Markdown table, or nothing if there is no row."""
    body = [[" ".join(cell.split()).replace("|", r"\|") for cell in row] for row in rows]
    lines = [headings, ["---"] * len(headings), *body] if body else []
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def sections(thing: Any) -> list[griffe.DocstringSection]:
    """Parse a docstring in NumPy's style."""
    return griffe.Docstring(inspect.getdoc(thing) or "").parse("numpy", warnings=False)


def call(name: str, function: Any) -> str:
    """Return a block that shows how to call a function or class, without the annotations."""
    given = inspect.signature(function).parameters.values()
    bare = [own.replace(annotation=own.empty) for own in given if own.name != "self"]
    text = textwrap.fill(f"{name}{inspect.Signature(bare)}", 88, subsequent_indent="    ")
    return f"```py\n{text}\n```"


def described(thing: Any) -> Iterator[str]:
    """Yield a docstring as Markdown, except for its attributes."""
    for section in sections(thing):
        match section.kind.value, section.value:
            case "text", text:
                yield text
            case "parameters", items:
                names: dict[tuple[str, str], list[str]] = {}  # those that share a description
                for own in items:
                    names.setdefault((str(own.annotation or ""), own.description), []).append(
                        f"`{own.name}`"
                    )
                rows = ((", ".join(own), *about) for about, own in names.items())
                yield table(["parameter", "type", "meaning"], rows)
            case "returns" | "raises" as kind, items:
                for own in items:
                    what = own.annotation or getattr(own, "name", "")
                    yield f"**{kind.title()}** `{what}`. {own.description}".strip()
            case "examples", items:
                yield from (f"```pycon\n{text}\n```" for _, text in items)
            case "admonition", note:
                yield f"**{section.title}.** {note.description}"


def attributes(cls: type) -> dict[str, str]:
    """Return the meaning of each field and property. One that has none is an error."""
    found = {}
    for section in sections(cls):
        for own in section.value if section.kind.value == "attributes" else ():
            kind = f"*{own.annotation}.* " if own.annotation else ""
            found[", ".join(f"`{name}`" for name in own.name.split(", "))] = kind + own.description
    for name, member in inspect.getmembers(cls):
        if name[0] != "_" and isinstance(member, property | cached_property):
            found.setdefault(f"`{name}`", inspect.getdoc(member) or "")
    fields = getattr(cls, "_fields", ())
    if dataclasses.is_dataclass(cls):
        fields = [own.name for own in dataclasses.fields(cls) if own.name[0] != "_"]
    if missing := [name for name in fields if f"`{name}`" not in " ".join(found)]:
        raise SystemExit(f"The docstring of {cls.__name__} does not describe {missing}.")
    return found


def class_page(cls: type, shown: dict[Any, str]) -> Iterator[str]:
    """Yield a class. `shown` has the link to each method that an earlier class has too."""
    if hasattr(cls, "get_params"):
        yield call(cls.__name__, cls)
    yield from described(cls)
    meanings, same, old = attributes(cls), [], []
    yield table(
        ["attribute", "meaning"], (p for p in meanings.items() if COMPATIBILITY not in p[1])
    )
    old += [pair for pair in meanings.items() if COMPATIBILITY in pair[1]]
    for name, method in inspect.getmembers(cls, inspect.isfunction):
        if name[0] == "_" or not method.__module__.startswith("csforest"):
            continue
        if COMPATIBILITY in (text := inspect.getdoc(method) or ""):
            old.append((f"`{name}()`", text.partition("\n\n")[0]))
        elif method in shown:
            same.append(shown[method])
        else:
            shown[method] = f"[`{name}`](#{cls.__name__.lower()}{name})"
            yield from (f"#### {cls.__name__}.{name}", call(name, method), *described(method))
    if same:
        yield f"#### More methods of {cls.__name__}"
        yield f"These are described above: {', '.join(same)}."
    if old:
        yield f"#### Names of {cls.__name__} that are kept for compatibility"
        yield "These keep working, but a new program should not need them."
        short = ((name, text.replace(f"{COMPATIBILITY}.", "")) for name, text in sorted(old))
        yield table(["name", "meaning"], short)


def python_page() -> Iterator[str]:
    """Yield the blocks of the Python reference."""
    yield "# Python reference"
    yield (
        "This page lists every public class, function and attribute. For examples, read "
        "[csforest in Python](library.md) first. The words are those of [the ideas](ideas.md)."
    )
    shown: dict[Any, str] = {}
    for title, things in PARTS.items():
        yield f"## {title}"
        if module := re.fullmatch(r"`csforest\.(\w+)`", title):
            yield from described(getattr(csforest, module[1]))
        for thing in things:
            yield f"### {thing.__name__}"
            if inspect.isclass(thing):
                yield from class_page(thing, shown)
            else:
                yield from (call(thing.__name__, thing), *described(thing))


def choices(hint: Any) -> tuple[str, ...]:
    """Return the values of any `Literal` within an annotation."""
    if get_origin(hint) is Literal:
        return get_args(hint)
    return tuple(value for part in get_args(hint) for value in choices(part))


def parameter_row(parameter: Any, hint: Any) -> tuple[str, str]:
    """Return how an argument or option is written, and what it means."""
    text = parameter.help or ""
    if parameter.param_type_name == "argument":
        return f"`{parameter.name.upper()}`", text + ("" if parameter.required else " Optional.")
    names = ", ".join(f"`{name}`" for name in (*parameter.opts, *parameter.secondary_opts))
    if values := choices(hint):
        text += f" One of {', '.join(f'`{choice}`' for choice in values)}."
    elif not parameter.is_flag:
        names += f" `{parameter.metavar or 'N'}`"
    if parameter.required:
        text += " Required."
    elif parameter.default is True:
        text += " On by default."
    elif parameter.default is not None and not parameter.is_flag:
        text += f" Default: `{parameter.default}`."
    return names, text


def command_page() -> Iterator[str]:
    """Yield the blocks of the command's reference."""
    commands: dict[str, Any] = vars(typer.main.get_command(app))["commands"]
    functions: list[Any] = [own.callback for own in app.registered_commands]
    hints = {function.__name__: function.__annotations__ for function in functions}
    yield "# Command reference"
    yield (
        "This page lists every command and option, as `csforest COMMAND --help` does. "
        "`csforest --version` prints the release. [Input files](files.md) says what can be read, "
        "and [outputs](outputs.md) what is written."
    )
    jobs = {own.__name__: job * (own is some[0]) for job, some in JOBS.items() for own in some}
    briefs = {name: own.help.partition("\n\n")[0] for name, own in commands.items()}
    summaries = ((jobs[name], f"[`{name}`](#{name})", brief) for name, brief in briefs.items())
    yield table(["job", "command", "what it does"], summaries)
    for name, command in commands.items():
        given = [own for own in command.params if own.param_type_name == "argument"]
        words = [own.name.upper() if own.required else f"[{own.name.upper()}]" for own in given]
        yield from (f"## {name}", f"```text\n{' '.join(['csforest', name, *words])} [OPTIONS]\n```")
        yield inspect.cleandoc(command.help)
        rows = (parameter_row(own, hints[name][own.name]) for own in command.params)
        yield table(["argument or option", "meaning"], rows)


def pages() -> dict[Path, str]:
    """Return the text of both pages."""
    blocks = {"python.md": python_page(), "command.md": command_page()}
    return {
        DOCS / name: "\n\n".join([*filter(None, own), STAMP]) + "\n" for name, own in blocks.items()
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")

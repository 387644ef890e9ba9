"""Options that several commands take."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, get_type_hints

from typer import Argument, Option

UNRELIABLE = 3  # an exit status

Train = Annotated[Path, Argument(help="Labelled rows, or a folder of images; - is standard input.")]
Alpha = Annotated[float, Option(metavar="A", help="The share of a known class that may be missed.")]
Trees = Annotated[
    int | None,
    Option(min=1, metavar="N", help="Number of trees: 3,000 for csforest, 500 for a baseline."),
]
Seed = Annotated[int, Option(min=0, metavar="S", help="The same seed gives the same result.")]
Jobs = Annotated[int, Option(metavar="N", help="Number of threads; -1 is one for each core.")]
Output = Annotated[
    Path | None,
    Option(
        "--output",
        "-o",
        metavar="OUT",
        help="Where to write; standard output if not given.",
        callback=lambda path: None if str(path) == "-" else path,
    ),
]
Report = Annotated[
    Path | None, Option(metavar="PAGE.html", help="Also write a page that explains the result.")
]
Encoder = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="A model for text or images: a Hugging Face name, a folder or an .onnx file.",
    ),
]
Ids = Annotated[
    list[str] | None,
    Option("--id", metavar="COLUMN", help="Not a feature; copied to the output. Repeatable."),
]


@dataclass
class VerdictOptions:
    """For programs that act on the verdict."""

    summary: Annotated[
        Path | None,
        Option(metavar="FILE.json", help="Also write the verdict and findings as JSON."),
    ] = None
    strict: Annotated[
        bool,
        Option("--strict", help="Exit with status 3, after writing, if the sets are unreliable."),
    ] = False


@dataclass
class FileOptions:
    """How to read tables, where it cannot be detected."""

    no_header: Annotated[
        bool, Option("--no-header", help="Columns are named by position from 1; -1 is the last.")
    ] = False
    encoding: Annotated[
        str | None, Option(metavar="NAME", help="For text that is not Unicode, such as cp1250.")
    ] = None
    decimal: Annotated[
        Literal[".", ","] | None, Option(help="The decimal mark, where 1,234 could be either.")
    ] = None
    missing: Annotated[
        list[str] | None, Option(metavar="WORD", help="Also means no value. Repeatable.")
    ] = None
    separator: Annotated[
        str | None, Option(metavar="C", help="Parts the fields: one character, tab or space.")
    ] = None
    transpose: Annotated[
        bool, Option("--transpose", help="The tables have one column for each sample.")
    ] = False
    layer: Annotated[
        str | None, Option(metavar="NAME", help="Of cells, use this layer, or raw, not X.")
    ] = None
    use_rep: Annotated[
        str | None, Option(metavar="KEY", help="Of an .h5ad file, use this embedding in obsm.")
    ] = None


@dataclass
class TrainingOptions:
    """Which columns and classes to train on."""

    label: Annotated[str, Option(metavar="COLUMN", help="The column that holds the classes.")] = (
        "label"
    )
    ids: Ids = None
    labels: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="Holds the label by id. Give it twice for a file each."),
    ] = None
    group_by: Annotated[
        str | None,
        Option(
            metavar="COLUMN", help="Rows that share a value, such as a patient, belong together."
        ),
    ] = None
    ignore: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="Not a feature. Repeatable.")
    ] = None
    keep: Annotated[
        list[str] | None,
        Option(metavar="COLUMN", help="A feature, though it looks like an identifier. Repeatable."),
    ] = None
    text: Annotated[
        list[str] | None,
        Option(metavar="COLUMN", help="Holds categories, exactly as they are spelt. Repeatable."),
    ] = None
    free_text: Annotated[
        list[str] | None,
        Option(
            metavar="COLUMN", help="Holds free text, though it was not taken for it. Repeatable."
        ),
    ] = None
    encoder: Encoder = None
    sheet: Annotated[
        list[str] | None,
        Option(
            metavar="NAME", help="The sheet to read; give it twice for a different one in each."
        ),
    ] = None
    classes: Annotated[
        list[str] | None, Option(metavar="A,B", help="Train on these classes only. Repeatable.")
    ] = None
    min_class_size: Annotated[
        int, Option(min=1, metavar="N", help="Leave classes with fewer rows out of training.")
    ] = 1


@dataclass
class ForestOptions:
    """How and where to grow the forest."""

    trees: Trees = None
    neighbors: Annotated[
        bool, Option("--neighbors", help="Add neighbour features; `compare` shows if they help.")
    ] = False
    calibration: Annotated[
        Literal["jackknife", "exact"],
        Option(help="exact has the stronger guarantee, and larger sets."),
    ] = "jackknife"
    evidence: Annotated[
        Literal["auto", "forest"],
        Option(help="auto adds distances and a linear model; forest is the paper's trees alone."),
    ] = "auto"
    coverage: Annotated[
        Literal["class", "pooled", "overall"] | None,
        Option(
            help="Promise coverage for each class (default), with small ones pooled, or overall."
        ),
    ] = None
    learn: Annotated[
        list[Path] | None,
        Option(metavar="SHEET", help="Learn the names in a sheet from --review. Repeatable."),
    ] = None
    calibrate_on: Annotated[
        Path | None,
        Option(metavar="RECENT", help="Labelled rows from `sample`: the cure for drift."),
    ] = None
    seed: Seed = 0
    jobs: Jobs = -1
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster, not local threads.")
    ] = None


def flattened(command: Callable[..., None]) -> Callable[..., None]:
    """Return `command` with each dataclass parameter replaced by that class's fields."""
    parameters: list[inspect.Parameter] = []
    groups: dict[str, Any] = {}
    for parameter in inspect.signature(command).parameters.values():
        if not is_dataclass(parameter.annotation):
            parameters.append(parameter.replace(kind=parameter.KEYWORD_ONLY))
            continue
        groups[parameter.name] = parameter.annotation
        hints = get_type_hints(parameter.annotation, include_extras=True)
        for member in inspect.signature(groups[parameter.name]).parameters.values():
            parameters.append(
                member.replace(kind=member.KEYWORD_ONLY, annotation=hints[member.name])
            )

    @functools.wraps(command)
    def regroup(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{field.name: given.pop(field.name) for field in fields(group)})
        command(**given)

    regroup.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    regroup.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return regroup

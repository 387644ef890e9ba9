"""Options that several commands take."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, get_type_hints

from typer import Argument, Context, Option

from csforest.cli.transcript import Transcript

UNRELIABLE = 3  # an exit status

Train = Annotated[Path, Argument(help="Labelled rows, or a folder of images; - is standard input.")]
Model = Annotated[Path, Argument(help="A file that `freeze` wrote.")]
OwnEncoder = Annotated[
    str | None,
    Option(metavar="NAME", help="The model's own encoder, if it has moved or needs downloading."),
]
Folder = Annotated[Path, Argument(help="A workspace, as `init` made it.")]
BatchName = Annotated[
    str | None, Option("--batch", metavar="NAME", help="Which batch; the latest by default.")
]
Alpha = Annotated[
    float,
    Option(
        metavar="A",
        help="The share of a known class's rows whose set may lack that class. A larger "
        "value gives smaller sets and flags more rows.",
    ),
]
MaxError = Annotated[
    float | None,
    Option(
        metavar="E",
        help="Give each row one class, and accept as many rows as can be with at most this share "
        "of them wrong, such as 0.05.",
    ),
]
Details = Annotated[
    bool, Option("--details", help="Print the whole summary, with a line for each class.")
]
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
        help="Where to write the table; its extension gives the format. The default is "
        "standard output.",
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
    Option(
        "--id",
        metavar="COLUMN",
        help="A column that names the rows. It is copied to the output, and is not a "
        "feature. Repeatable.",
    ),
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
        Option(
            "--strict",
            help="After writing everything, exit with status 3 if the sets should not be used.",
        ),
    ] = False


@dataclass
class FileOptions:
    """How to read tables, where it cannot be detected."""

    no_header: Annotated[
        bool,
        Option(
            "--no-header",
            help="The files have no header. Columns are then named by their position from 1, and "
            "-1 is the last.",
        ),
    ] = False
    encoding: Annotated[
        str | None,
        Option(metavar="NAME", help="The encoding of files that are not Unicode, such as cp1250."),
    ] = None
    decimal: Annotated[
        Literal[".", ","] | None, Option(help="The decimal mark, where 1,234 could be either.")
    ] = None
    missing: Annotated[
        list[str] | None,
        Option(metavar="WORD", help="A further word that means a missing value. Repeatable."),
    ] = None
    separator: Annotated[
        str | None,
        Option(
            metavar="C", help="What separates the fields: one character, or the word tab or space."
        ),
    ] = None
    transpose: Annotated[
        bool, Option("--transpose", help="The tables have one column for each sample.")
    ] = False
    layer: Annotated[
        str | None,
        Option(metavar="NAME", help="For cells: read this layer, or raw, instead of the matrix X."),
    ] = None
    use_rep: Annotated[
        str | None,
        Option(
            metavar="KEY", help="For cells: read this embedding from obsm instead of the matrix X."
        ),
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
        Option(
            metavar="FILE",
            help="A separate file with each row's id and label. Give it twice if the batch has "
            "one too.",
        ),
    ] = None
    group_by: Annotated[
        str | None,
        Option(
            "--subject",
            "--group-by",
            metavar="COLUMN",
            help="The column that names each row's patient, site or day. Rows of one subject "
            "resemble one another, and csforest must know of that. It is not a feature.",
        ),
    ] = None
    ignore: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="Leave this column out. Repeatable.")
    ] = None
    keep: Annotated[
        list[str] | None,
        Option(
            metavar="COLUMN",
            help="Use this column, though it looks like an identifier. Repeatable.",
        ),
    ] = None
    text: Annotated[
        list[str] | None,
        Option(
            metavar="COLUMN",
            help="Read this column as categories, exactly as they are spelt. For sentences, see "
            "--free-text. Repeatable.",
        ),
    ] = None
    free_text: Annotated[
        list[str] | None,
        Option(
            metavar="COLUMN",
            help="Read this column as sentences, if that was not detected. Repeatable.",
        ),
    ] = None
    encoder: Encoder = None
    sheet: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="The sheet of a workbook to read. Give it twice for a different one in each file.",
        ),
    ] = None
    classes: Annotated[
        list[str] | None,
        Option(
            metavar="A,B", help="Train on these classes only; any others count as new. Repeatable."
        ),
    ] = None
    min_class_size: Annotated[
        int, Option(min=1, metavar="N", help="Leave classes with fewer rows out of training.")
    ] = 1


@dataclass
class ForestOptions:
    """How and where to grow the forest."""

    trees: Trees = None
    neighbors: Annotated[
        bool,
        Option(
            "--neighbors",
            help="Add features from each row's most similar rows in both files. This helps on "
            "pixels; `compare` shows whether it does on your data.",
        ),
    ] = False
    calibration: Annotated[
        Literal["jackknife", "exact"],
        Option(
            help="exact keeps a quarter of each class out of training. More is then proved, and "
            "sets are larger."
        ),
    ] = "jackknife"
    evidence: Annotated[
        Literal["auto", "forest"],
        Option(
            help="What scores the rows: auto uses trees, distances and a linear model; forest "
            "uses the paper's trees alone."
        ),
    ] = "auto"
    coverage: Annotated[
        Literal["class", "pooled", "overall"] | None,
        Option(
            help="Whom coverage is promised for: each class; each large class, and the small "
            "ones together (pooled); or all known rows together (overall). The default is "
            "class, or overall if a --learn sheet has enough labelled random rows."
        ),
    ] = None
    within: Annotated[
        list[str] | None,
        Option(
            metavar="COLUMN",
            help="Promise coverage within each value of this column, such as site or sex, however "
            "their mix changes. It is not a feature. Repeatable.",
        ),
    ] = None
    align: Annotated[
        bool,
        Option(
            "--align",
            help="If the known classes have moved, correct the difference between the two files "
            "without labels, as for cells of another laboratory. This has no proof.",
        ),
    ] = False
    learn: Annotated[
        list[Path] | None,
        Option(
            metavar="SHEET",
            help="Learn the classes that you named in a sheet from --review. Repeatable, with "
            "the newest sheet last.",
        ),
    ] = None
    calibrate_on: Annotated[
        Path | None,
        Option(
            metavar="RECENT",
            help="Random rows of the batch that you labelled, from `csforest sample`. They set "
            "the thresholds, which restores coverage after drift.",
        ),
    ] = None
    seed: Seed = 0
    jobs: Jobs = -1
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster, not local threads.")
    ] = None


def flattened(command: Callable[..., None]) -> Callable[..., None]:
    """Return `command` with each dataclass parameter replaced by that class's fields.

    A parameter named `transcript` is given that of the run.
    """
    parameters: list[inspect.Parameter] = []
    groups: dict[str, Any] = {}
    for parameter in inspect.signature(command).parameters.values():
        if parameter.name == "transcript":
            parameters.append(parameter.replace(kind=parameter.KEYWORD_ONLY, annotation=Context))
            continue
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
        if "transcript" in given:
            given["transcript"] = given["transcript"].ensure_object(Transcript)
        command(**given)

    regroup.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    regroup.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return regroup

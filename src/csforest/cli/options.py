"""Options that several commands take."""

from pathlib import Path
from typing import Annotated

from typer import Option

Label = Annotated[str, Option(metavar="COLUMN", help="The column that holds the classes.")]
Alpha = Annotated[float, Option(metavar="A", help="The share of a known class that may be missed.")]
Trees = Annotated[
    int | None,
    Option(min=1, metavar="N", help="Number of trees: 3,000 for csforest, 500 for a baseline."),
]
Seed = Annotated[int, Option(min=0, metavar="S", help="The same seed gives the same result.")]
Jobs = Annotated[int, Option(metavar="N", help="Number of threads; -1 is one for each core.")]
Output = Annotated[
    Path | None,
    Option("--output", "-o", metavar="OUT", help="Where to write; standard output if not given."),
]
Ids = Annotated[
    list[str] | None,
    Option("--id", metavar="COLUMN", help="Not a feature; copied to the output. Repeatable."),
]
Ignored = Annotated[
    list[str] | None, Option("--ignore", metavar="COLUMN", help="Not a feature. Repeatable.")
]

"""`csforest sample`."""

import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from csforest.cli import options
from csforest.cli.terminal import say


def sample(
    batch: Annotated[Path, Argument(help="Rows to choose from: a file, - or a Parquet folder.")],
    files: options.FileOptions,
    n: Annotated[int, Option("--rows", "-n", min=1, metavar="N", help="How many rows.")] = 150,
    output: options.Output = None,
    label: Annotated[
        str, Option(metavar="COLUMN", help="The name of the training file's label column.")
    ] = "label",
    sheet: Annotated[str | None, Option(metavar="NAME", help="The sheet to read.")] = None,
    seed: options.Seed = 0,
) -> None:
    """Write random rows of BATCH to be labelled, for `predict --calibrate-on`."""
    from dataclasses import asdict, replace

    import pandas as pd

    from csforest.cli.inputs import reading_from
    from csforest.estimators.functions import rows_to_label
    from csforest.io.grid import ROW_NUMBERS, arrow_grid
    from csforest.io.joining import as_columns
    from csforest.io.opening import is_parquet_folder, read_grids
    from csforest.io.output.results import check_unfilled, sheet_of
    from csforest.io.output.writing import check_output, output_format, write_sheet
    from csforest.runtime.parquet import parquet_dataset
    from csforest.runtime.text import counted

    check_output(output, [batch])
    reading = replace(reading_from(files), sheets=[sheet] if sheet else ())
    if is_parquet_folder(batch):
        dataset = parquet_dataset(batch)
        chosen = rows_to_label(dataset.count_rows(), n, seed)
        rows = arrow_grid(dataset.take(chosen), str(batch))
    else:
        (grid,) = read_grids([batch], reading, [label])
        rows = grid.take(chosen := rows_to_label(len(grid), n, seed))
    # Cells are found again by their names, and would have too many columns for a sheet.
    rows = as_columns(rows) if rows.key is None else rows
    table = sheet_of(rows, label, reading, typed=output_format(output) == "xlsx")
    has_header = not (files.no_header and rows.numbered)  # without one, columns go by position
    if has_header and (free := [name for name in ROW_NUMBERS if rows.find(name) is None]):
        table = pd.concat([table, pd.Series(chosen + 1, name=free[0])], axis=1)
    check_unfilled(output, table, replace(reading, transpose=False, separator=None))
    write_sheet(table, output, has_header)
    say(f"Wrote {counted(len(table), 'random row')} to {output or 'standard output'}.")
    say("Fill in the labels from the top, skipping none. Name any new class as you like. Then run:")
    line = ["csforest", "predict", "TRAIN", str(batch), "--label", label]
    for name, value in asdict(files).items():
        for each in value if isinstance(value, list) else [value] * bool(value):
            line += [f"--{name.replace('_', '-')}", *[each] * (each is not True)]
    say(f"  {shlex.join([*line, '--calibrate-on', str(output or 'SHEET')])} --coverage overall")

"""`csforest embed`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from csforest.cli import options
from csforest.cli.terminal import say
from csforest.errors import InputError


def _channels(text: str, option: str) -> tuple[float, ...]:
    try:
        values = [float(word) for word in text.split(",")]
    except ValueError:
        values = []
    usable = all(abs(value) < 1e6 and (value > 0 or option == "--mean") for value in values)
    if len(values) not in (1, 3) or not usable:
        raise InputError(f"{option} takes one number or three, such as 0.5,0.5,0.5; got {text!r}.")
    return tuple(values)


def _image_table(folder: Path, embedder: Any, white: float | None) -> Any:
    """Return `path`, any `label`, and the vectors of the images that can be read."""
    import pandas as pd

    from csforest.data.kinds import Images, column_of
    from csforest.embedding.encoders import Pixels
    from csforest.embedding.pictures import SUFFIXES, on_scale, scale_of
    from csforest.findings import warn
    from csforest.io.formats import images
    from csforest.io.formats.source import Source
    from csforest.io.grid import Reading
    from csforest.io.tables import id_frame

    if not images.image_paths(folder):
        raise InputError(f"{folder} holds no images. Use any of {', '.join(sorted(SUFFIXES))}.")
    grid = images.read(Source(str(folder), b"", Reading(), set(), folder))
    table = id_frame(grid, range(len(grid.names)))
    column: Any = column_of(table.pop("image"), "image", Images.kind)
    items, places = column.distinct()
    if scale := (0, white) if white else scale_of(items):
        say(
            f"In images of more than 8 bits, {scale[0]:g} is black and {scale[1]:g} is white. "
            "Another folder needs the same scale, which --white sets."
        )
    found = embedder("image", on_scale(items, scale))
    is_unread = found.is_unread[places]
    for path in table["path"][is_unread]:
        warn(f"Skipped {folder / path}, which cannot be read as an image.")
    if is_unread.all():
        raise InputError(f"None of the images in {folder} could be read. Check the files.")
    matrix = found.matrix[places].astype("u1" if isinstance(embedder, Pixels) else "f4")
    return pd.concat([table, pd.DataFrame(matrix).add_prefix("f")], axis=1)[~is_unread]


def _text_table(path: Path, embedder: Any, named: list[str]) -> Any:
    """Return a table in which each column of text is replaced by its vectors."""
    import numpy as np
    import pandas as pd

    from csforest.data.kinds.texts import is_prose
    from csforest.findings import warn
    from csforest.io.grid import Reading
    from csforest.io.opening import read_grids
    from csforest.io.output.results import unused_name
    from csforest.io.tables import id_frame
    from csforest.io.values.cells import Cells
    from csforest.runtime.text import counted

    (grid,) = read_grids([path], Reading(), named)
    columns = [Cells(grid, at, Reading()) for at in range(len(grid.names))]
    texts = [columns[grid.require(name, "--free-text")] for name in dict.fromkeys(named)] or [
        own
        for own in columns
        if not own.is_typed_number and is_prose(own.listed(~own.blank), len(grid))
    ]
    if not texts:
        raise InputError(f"No column of {path} reads as free text. Name one with --free-text.")
    parts = [id_frame(grid, [own.at for own in columns if own not in texts])]
    for own in texts:
        found = embedder("text", own.words.to_pylist())
        if n_cut := int(found.is_cut.sum()):
            warn(f"In column {own.name!r}, the encoder cut off {counted(n_cut, 'text')}.", "note")
        matrix = np.where(own.blank[:, None], np.float32(0), found.matrix)[own.codes]
        names = [unused_name(f"{own.name}_{j}", grid.names, "f_") for j in range(matrix.shape[1])]
        parts.append(pd.DataFrame(matrix, columns=names))
    return pd.concat(parts, axis=1)


def embed(
    folder: Annotated[
        Path,
        Argument(help="A folder of images, with a subfolder for each class; or a table of text."),
    ],
    output: options.Output = None,
    model: Annotated[
        str | None,
        Option(
            "--encoder",
            "--model",
            metavar="NAME",
            help="A Hugging Face name, a folder or an .onnx file. Without one, images give pixels.",
        ),
    ] = None,
    free_text: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="Encode just these columns. Repeatable.")
    ] = None,
    size: Annotated[
        int | None,
        Option(min=1, max=2048, help="Side in pixels: the model's own or 224; 32 without a model."),
    ] = None,
    mean: Annotated[
        str, Option(metavar="R,G,B", help="Subtracted from pixels that run from 0 to 1.")
    ] = "0.485,0.456,0.406",
    std: Annotated[
        str, Option(metavar="R,G,B", help="Then divides them. Both defaults are ImageNet's.")
    ] = "0.229,0.224,0.225",
    model_output: Annotated[
        str | None, Option(metavar="NAME", help='Default: "features", or else the first output.')
    ] = None,
    white: Annotated[
        float | None,
        Option(min=1, metavar="N", help="The value of white in images of more than 8 bits."),
    ] = None,
) -> None:
    """Write the vectors of images or texts as a table. `predict` does not need this step.

    For a folder of images it writes `path`, `label` and the numbers, and skips files that it cannot
    read. For a table, it replaces each column of text by its numbers.

    A bare .onnx file does not say how images should be prepared. They are resized to the size of
    its input, and scaled by ImageNet's means and deviations unless it takes bytes. Feature maps
    and tokens are pooled into one vector.
    """
    from csforest.diagnostics.encoders import TEXT_MODEL
    from csforest.embedding.encoders import Pixels, Pretrained
    from csforest.embedding.onnx import Preprocessing
    from csforest.io.formats.images import image_paths
    from csforest.io.output.writing import check_output, write_table
    from csforest.runtime.progress import showing

    how = Preprocessing(size, _channels(mean, "--mean"), _channels(std, "--std"), model_output)
    kind = "image" if folder.is_dir() else "text"
    if kind == "text" and not (model and (folder.exists() or str(folder) == "-")):
        raise InputError(
            f"{folder} is not a folder. Give a folder of images; or a table of text, with an "
            f"encoder such as --encoder {TEXT_MODEL}."
        )
    inputs = [folder / path for path in image_paths(folder)] if folder.is_dir() else [folder]
    check_output(output, [*inputs, *([Path(model)] if model else [])])
    embedder = Pretrained(model, how=how) if model else Pixels(size or 32)
    if kind not in embedder.kinds:
        raise InputError(f"The encoder {model} does not read {kind}s. Choose one that does.")
    if isinstance(embedder, Pretrained) and how != Preprocessing() and not embedder.checkpoint.onnx:
        raise InputError(
            f"{model} says itself how its input is prepared. Drop --size, --mean, --std and "
            "--model-output, which are for ONNX files."
        )
    with showing():
        if kind == "image":
            table = _image_table(folder, embedder, white)
        else:
            table = _text_table(folder, embedder, free_text or [])
    write_table(table, output)
    n_features = table.select_dtypes(["float32", "uint8"]).shape[1]
    say(f"{len(table):,} {'images' if kind == 'image' else 'rows'}, {n_features:,} features")

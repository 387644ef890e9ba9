"""`csforest embed`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from csforest.cli import options
from csforest.cli.terminal import say
from csforest.errors import InputError


def _channels(text: str, option: str) -> list[float]:
    try:
        values = [float(word) for word in text.split(",")]
    except ValueError:
        values = []
    usable = all(abs(value) < 1e6 and (value > 0 or option == "--mean") for value in values)
    if len(values) not in (1, 3) or not usable:
        raise InputError(f"{option} takes one number or three, such as 0.5,0.5,0.5; got {text!r}.")
    return values


def embed(
    folder: Annotated[Path, Argument(help="Images; each subfolder is a class.")],
    output: options.Output = None,
    model: Annotated[
        Path | None, Option(metavar="MODEL.onnx", help="Without one, the features are raw pixels.")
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
) -> None:
    """Turn a folder of images into a table that `predict` can read."""
    from csforest.io.images import Embedder, Network, embed_folder, image_paths
    from csforest.io.output.writing import check_output, write_table
    from csforest.runtime.progress import showing

    scaling = _channels(mean, "--mean"), _channels(std, "--std")
    paths = image_paths(folder)
    check_output(output, [folder / path for path in paths] + ([model] if model else []))
    network = Network(model, model_output) if model else None
    with showing():
        table = embed_folder(folder, paths, Embedder(network, size, *scaling))
    write_table(table, output)
    say(f"{len(table):,} images, {table.filter(regex='^f').shape[1]:,} features")

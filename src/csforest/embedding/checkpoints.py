"""Find a pretrained model's files, and refuse any that would run code when they are loaded."""

import hashlib
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from csforest.errors import InputError, extra_module, is_installed

_HUB_NAME = re.compile(r"\w[\w.-]*(/\w[\w.-]*)?(@[\w./-]+)?")
_SETTINGS = ".json", ".txt", ".model"  # configurations and vocabularies
_VOCABULARIES = "tokenizer.json", "vocab.txt", "vocab.json"
_ONNX_FILES = "onnx/model.onnx", "model.onnx"
_PICKLES = ".bin", ".pt", ".pth", ".pkl", ".ckpt"
SAFELY = {"trust_remote_code": False, "local_files_only": True}
_OWN_CODE = "would run code from the model's repository, which csforest never does"


class Checkpoint(NamedTuple):
    """A model on this machine."""

    folder: Path  # with its configuration
    revision: str  # the hub's commit, or a digest of the files
    onnx: Path | None  # the file to run, if it is not to run in PyTorch

    def config(self, name: str) -> Any:
        """Return one of its JSON files, or an empty dict."""
        path = self.folder / name
        return json.loads(path.read_bytes()) if path.is_file() else {}

    def settings_digest(self) -> str:
        """Digest its configuration and its vocabulary, of which a download may lack some."""
        paths = [*self.folder.glob("*config*.json"), *self.folder.glob("*/config.json")]
        paths += (self.folder / name for name in ("modules.json", *_VOCABULARIES))
        return _digest(sorted(filter(Path.is_file, paths)))

    @property
    def is_timm(self) -> bool:
        """Whether it is in the layout of the timm library."""
        return "pretrained_cfg" in self.config("config.json")

    @property
    def is_plainly_whole(self) -> bool:
        """Whether it has all the kinds of file that a model may need."""
        if self.config("preprocessor_config.json") or self.is_timm:
            return True
        return all((self.folder / name).is_file() for name in ("modules.json", "tokenizer.json"))

    @property
    def kind(self) -> str:
        """Whether it reads "text" or an "image"."""
        if self.config("preprocessor_config.json") or self.is_timm:
            return "image"
        return "image" if self.onnx and not (self.folder / "tokenizer.json").is_file() else "text"


def _weights(name: str, files: Iterable[str]) -> list[str]:
    """Choose the weights among a model's files: safetensors if PyTorch is here, or else ONNX."""
    files = list(files)
    tensors = [file for file in files if file.endswith(".safetensors")]
    onnx = next((file for file in _ONNX_FILES if file in files), None)
    if tensors and (not onnx or is_installed("torch", "sentence_transformers")):
        return tensors
    if onnx:
        return [onnx, *(file for file in files if file.startswith(onnx) and file != onnx)]
    if any(file.endswith(_PICKLES) for file in files):
        raise InputError(
            f"The encoder {name} has only pickled weights, which could run code. Choose a model "
            "with a .safetensors or an ONNX file."
        )
    raise InputError(
        f"The encoder {name} has no model.safetensors or model.onnx. Choose a model that has one."
    )


def _files_in(folder: Path) -> list[str]:
    paths = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return sorted(path.as_posix() for path in paths if not path.parts[0].startswith("."))


def _digest(paths: Iterable[Path]) -> str:
    total = hashlib.sha256()
    for path in paths:
        with path.open("rb") as file:
            total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()[:40]


def _in_folder(name: str, folder: Path, revision: str | None = None) -> Checkpoint:
    weights = _weights(name, files := _files_in(folder))
    used = [*weights, *(file for file in files if file.endswith(_SETTINGS))]
    onnx = folder / weights[0] if weights[0] in _ONNX_FILES else None
    return Checkpoint(folder, revision or _digest(folder / file for file in used), onnx)


def _onnx_file(path: Path) -> Checkpoint:
    folder = path.parent.parent if path.parent.name == "onnx" else path.parent
    beside = [*path.parent.glob(f"{path.name}?data"), folder / "tokenizer.json"]
    return Checkpoint(folder, _digest([path, *filter(Path.is_file, beside)]), path)


def _downloaded(repository: str, revision: str | None) -> Checkpoint | None:
    """Return the model if an earlier download has left all of it in the hub's cache."""
    hub = extra_module("huggingface_hub", "models")
    config = hub.try_to_load_from_cache(repository, "config.json", revision=revision)
    if not isinstance(config, str):
        return None
    try:
        return _in_folder(repository, Path(config).parent, Path(config).parent.name)
    except InputError:
        return None


def _mark_of(checkpoint: Checkpoint) -> Path:
    """Return the file that says that a download was whole, with these very settings."""
    folder = extra_module("huggingface_hub", "models").cached_assets_path("csforest")
    return Path(folder, f"{checkpoint.revision}-{checkpoint.settings_digest()}")


def _completed(repository: str, cached: Checkpoint) -> Checkpoint:
    """Fetch what another program's download has left out, such as the tokenizer or the pooling."""
    with suppress(InputError, OSError):  # without a network, the probes have to judge it
        if not _mark_of(cached).exists():
            return _download(repository, cached.revision)
    return cached


def _download(repository: str, revision: str | None) -> Checkpoint:
    hub = extra_module("huggingface_hub", "models")
    errors = extra_module("huggingface_hub.errors", "models")
    try:
        info = hub.model_info(repository, revision=revision, timeout=30)
        files = [file.rfilename for file in info.siblings]
        weights = _weights(repository, files)
        if weights[0] not in _ONNX_FILES:
            extra_module("torch", "models")
        # The weights come last, so that a model is whole if they are there.
        for wanted in ([file for file in files if file.endswith(_SETTINGS)], weights):
            folder = Path(
                hub.snapshot_download(repository, revision=revision, allow_patterns=wanted)
            )
    except InputError:
        raise
    except Exception as error:  # the hub's client passes on the errors of its HTTP library
        status = getattr(getattr(error, "response", None), "status_code", None)
        if isinstance(error, errors.HFValidationError) or status in (401, 403, 404):
            raise InputError(
                f"There is no folder {repository}, and the Hugging Face hub gives no model of that "
                f"name{' and revision' * bool(revision)}. Check the spelling, as in "
                "sentence-transformers/all-MiniLM-L6-v2. A private model needs `hf auth login`."
            ) from error
        raise InputError(
            f"Cannot download the encoder {repository} from the Hugging Face hub "
            f"({type(error).__name__}). Check its name and the network; or download it elsewhere, "
            "and give its folder."
        ) from error
    found = _in_folder(repository, folder, folder.name)
    with suppress(OSError):
        _mark_of(found).touch()
    return found


def _check_modules(name: str, checkpoint: Checkpoint) -> None:
    """Refuse what sentence-transformers would import or unpickle: it trusts a local folder."""
    for module in checkpoint.config("modules.json"):
        path = str(module.get("path", ""))
        activation = checkpoint.config(str(Path(path, "config.json"))).get("activation_function")
        is_ours = re.fullmatch(r"sentence_transformers\.[\w.]+", str(module["type"]))
        is_plain = not re.search("Router|Asym", module["type"]) and ".." not in path
        is_dense = module["type"].endswith("Dense")
        if not (is_ours and is_plain) or (is_dense and not str(activation).startswith("torch.nn.")):
            raise InputError(f"The encoder {name} {_OWN_CODE}. Choose another model.")
        files = [file.name for file in (checkpoint.folder / path).glob("*")]
        if any(file.endswith(_PICKLES) for file in files) and not checkpoint.onnx:
            _weights(name, (file for file in files if file not in _ONNX_FILES))


def find_checkpoint(name: str, revision: str | None, may_download: bool) -> Checkpoint:
    """Look for a folder, an .onnx file, or a hub name with an optional "@revision"."""
    path = Path(name).expanduser()
    try:
        if path.is_dir():
            found = _in_folder(name, path)
        elif path.is_file() and path.suffix.lower() == ".onnx":
            found = _onnx_file(path)
        elif path.exists() or path.suffix == ".onnx" or not _HUB_NAME.fullmatch(name):
            raise InputError(
                f"The encoder {name!r} is no folder, .onnx file or Hugging Face name. Check it."
            )
        else:
            repository, _, typed = name.partition("@")
            cached = _downloaded(repository, typed or revision)
            if not cached and not may_download:
                raise InputError(
                    f"The model was frozen with the encoder {name}, which is not on this machine. "
                    f"To download it, pass --encoder {name} (in Python, load(path, encoder=...))."
                )
            found = cached or _download(repository, typed or revision)
            if cached and may_download and not found.is_plainly_whole:
                found = _completed(repository, cached)
        _check_modules(name, found)
        if "auto_map" in found.config("config.json") and not found.onnx:
            raise InputError(f"The encoder {name} {_OWN_CODE}. Choose another model.")
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"Cannot read the encoder {name}: {error}. Get it again.") from error
    return found


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back the report and the progress bar that transformers shows for each model."""
    logging = extra_module("transformers", "models").utils.logging
    level, has_bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(level)
        if has_bars:
            logging.enable_progress_bar()


def image_processor(checkpoint: Checkpoint) -> Any:
    """Return an image model's own resizing, cropping and scaling."""
    with quietly():
        library = extra_module("transformers", "models")
        return library.AutoImageProcessor.from_pretrained(checkpoint.folder, **SAFELY)

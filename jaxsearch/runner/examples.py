"""The bundled experiments, and writing a new experiment's folder. Nothing here imports JAX."""

import tomllib
from collections.abc import Mapping
from pathlib import Path

from jaxsearch.errors import InputError, suggest
from jaxsearch.files import write_whole


def bundled() -> dict[str, Path]:
    """Return the folder of each bundled experiment, by a name such as `mobility/example`."""
    package = Path(__file__).parents[1]
    root = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.parent.relative_to(root).as_posix(): path.parent for path in sorted(root.glob("*/*/config.toml"))}


def titles(folder: Path) -> dict[str, str]:
    """Return the title of each config of a bundled experiment, by file name, with `config.toml` first."""
    configs = sorted(folder.glob("*.toml"), key=lambda path: (path.name != "config.toml", path.name))
    return {path.name: tomllib.loads(path.read_text(encoding="utf-8"))["title"] for path in configs}


def copy_example(name: str, destination: Path) -> None:
    """Copy a bundled experiment out, to run or to edit."""
    examples = bundled()
    if name not in examples:
        raise InputError(f"There is no bundled experiment {name!r}. {suggest(name, examples)}")
    write_new(destination, {path.name: path.read_bytes() for path in examples[name].iterdir() if path.is_file()})


def write_new(folder: Path, files: Mapping[str, str | bytes]) -> None:
    """Write files into a folder, unless that would change one that is there."""
    contents = {folder / name: text.encode() if isinstance(text, str) else text for name, text in files.items()}
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Choose a folder.")
    for path, content in contents.items():
        if path.exists() and (path.is_dir() or path.read_bytes() != content):
            raise InputError(f"{path} already exists, and nothing was written. Choose another folder, or move it.")
    for path, content in contents.items():
        write_whole(path, content)

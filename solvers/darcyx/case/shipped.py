"""The case files that come with darcyx."""

import shutil
import tomllib
from pathlib import Path

from darcyx.formats.errors import CaseError, match


def problems_folder() -> Path:
    """Return the folder of the examples and the papers' cases, in an installed package or in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "problems" if (package / "problems").is_dir() else package.parents[1] / "problems"


def examples() -> dict[str, str]:
    """Return the title of each example, by its name."""
    files = sorted((problems_folder() / "examples").glob("*.toml"))
    return {file.stem: tomllib.loads(file.read_text(encoding="utf-8"))["title"] for file in files}


def copy_example(name: str, folder: Path) -> list[Path]:
    """Copy an example's case file and data files into a folder, and return their new paths."""
    name = match(name.removesuffix(".toml"), examples(), "example")
    files = sorted((problems_folder() / "examples").glob(f"{name}.*"), key=lambda file: file.suffix != ".toml")
    for file in files:
        if (folder / file.name).exists():
            raise CaseError("is there already; give another folder", file=str(folder / file.name))
    folder.mkdir(parents=True, exist_ok=True)
    return [Path(shutil.copyfile(file, folder / file.name)) for file in files]

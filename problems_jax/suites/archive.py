"""Data files that belong to a suite's organisers, and so are fetched from them and not shipped."""

import os
import tempfile
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class DataArchive:
    """A zip file on the web, of which one folder holds a suite's data."""

    suite: str
    url: str
    sha256: str
    folder: str  # inside the archive
    files: tuple[str, ...]

    def path(self, name: str) -> Path:
        """One of the files: under UMOEA_DATA if that is set, else in the user's cache, filled at need."""
        if root := os.environ.get("UMOEA_DATA"):
            path = Path(root).expanduser().absolute() / self.suite / "data" / name
            if not path.is_file():
                raise FileNotFoundError(
                    f"UMOEA_DATA is set, but there is no {path}. {self._by_hand(path.parent)} "
                    "Or unset UMOEA_DATA to have them downloaded."
                )
            return path

        import pooch  # slow to import, and rarely needed

        path = pooch.os_cache("umoea-jax") / self.suite / "data" / name
        if not path.is_file():
            try:
                self._download(path.parent)
            except (OSError, ValueError) as error:  # pooch reports a wrong hash as a ValueError
                raise OSError(
                    f"could not download the data of {self.suite}. {self._by_hand(path.parent)} "
                    f"Or put them in {self.suite}/data/ of a folder that UMOEA_DATA names. The cause: {error}"
                ) from error
        return path

    def read(self, path: Path, parse: Callable[[Path], T]) -> T:
        """`parse(path)`, with an error that names the file if it is not what the organisers published."""
        try:
            return parse(path)
        except Exception as error:  # a damaged file can break a parser in any way
            raise OSError(f"{path} is damaged ({error!r}). {self._by_hand(path.parent)}") from error

    def _download(self, target: Path) -> None:
        import pooch

        target.mkdir(parents=True, exist_ok=True)
        # Files appear whole or not at all, so an interruption or a second process does no harm.
        with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
            fetched = pooch.retrieve(self.url, f"sha256:{self.sha256}", "archive.zip", scratch)
            with zipfile.ZipFile(fetched) as archive:
                for name in self.files:
                    staged = Path(scratch, name)
                    staged.write_bytes(archive.read(self._member(archive, name)))
                    staged.replace(target / name)

    def _member(self, archive: zipfile.ZipFile, name: str) -> str:
        wanted = f"/{self.folder}/{name}"
        for member in archive.namelist():
            if f"/{member}".lower().endswith(wanted.lower()):
                return member
        raise FileNotFoundError(f"the archive has no {wanted[1:]}")

    def _by_hand(self, target: Path) -> str:
        return f"Fetch {self.url} and copy the files of its folder '{self.folder}' into {target}."

"""A folder of finished chunks, from which a long job resumes."""

import secrets
from pathlib import Path
from typing import Any

from jdlm.workflow.storage.files import fingerprint, read, write

_MANIFEST = "job.jdlm"


class Checkpoint:
    def __init__(self, folder: Any, job: dict[str, Any]) -> None:
        """``job`` names everything that the results depend on."""
        self.folder, prints = (
            Path(folder).expanduser(),
            {name: fingerprint(part) for name, part in job.items()},
        )
        self.functions, digests = (
            prints["model"][1],
            {name: digest for name, (digest, _) in prints.items()},
        )
        self.folder.mkdir(parents=True, exist_ok=True)
        if not (self.folder / _MANIFEST).exists():
            if self._chunks():
                raise ValueError(
                    f"The checkpoint {folder} has lost its {_MANIFEST}. Delete it, or choose "
                    "another folder."
                )
            write(self.folder / _MANIFEST, digests)
        earlier = read(self.folder / _MANIFEST, {})
        if changed := [name for name in digests if earlier.get(name) != digests[name]]:
            raise ValueError(
                f"The checkpoint {folder} was made with different {' and '.join(changed)}. Repeat "
                "that call, or choose another folder."
            )

    def _chunks(self) -> list[Path]:
        return sorted(self.folder.glob("chunk-*.jdlm"))

    def finished(self) -> dict[Any, Any]:
        try:
            return {
                name: fit
                for path in self._chunks()
                for name, fit in read(path, self.functions).items()
            }
        except ValueError as error:
            raise ValueError(f"{error} Deleting it makes this call redo just that chunk.") from None

    def add(self, found: dict[Any, Any]) -> None:
        write(self.folder / f"chunk-{secrets.token_hex(8)}.jdlm", found)

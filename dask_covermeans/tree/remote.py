"""Tree stores in object storage. Kernels only ever map a local copy."""

from pathlib import Path

from ..storage.disk import require_disk
from ..storage.folder import StorageOptions
from ..storage.group import GROUP_FILE
from ..storage.upload import Upload, open_store
from .store import KIND, Manifest, Store, damaged


class RemoteStore:
    """The place of a tree store behind a URL."""

    def __init__(self, url: str, storage_options: StorageOptions | None):
        self.url = url
        self._storage_options = storage_options

    def check_writable(self, overwrite: bool) -> None:
        Upload(self.url, KIND, self._storage_options).check_writable(overwrite)

    def upload(self, folder: Path, overwrite: bool) -> None:
        Upload(self.url, KIND, self._storage_options).send(folder, overwrite)

    def fetch(self, folder: Path) -> Store:
        """Copy the store into an empty local folder, and check every byte of the copy."""
        remote, document = open_store(self.url, self._storage_options)
        if document is None:
            raise FileNotFoundError(f"The tree store {self.url} does not exist, or is incomplete.")
        manifest = Manifest.parse(document, self.url)
        require_disk(folder, sum(shard.data_bytes for shard in manifest.shards()))
        for key in manifest.array_keys():
            (folder / key).parent.mkdir(parents=True, exist_ok=True)
            try:
                with open(folder / key, "wb") as file:
                    file.writelines(remote.pieces(key))
            except FileNotFoundError:
                raise damaged(self.url, f"{key} is missing") from None
        (folder / GROUP_FILE).write_bytes(document)
        store = Store(folder, self.url)
        store.verify()
        return store

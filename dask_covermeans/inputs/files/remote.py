"""A file at a URL, of which no byte is fetched twice in one pass, and none that is not needed."""

import io
import os
import re
import tempfile
import threading
from typing import IO, TYPE_CHECKING

from ...storage.locate import Location, is_http, with_retries
from ...storage.scratch import scratch_parent

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

FIRST_BYTES = 8  # enough to tell a format by
_COPY_BYTES = 2**20


class Stash:
    """A nameless scratch file, for bytes that were fetched and will be needed again."""

    def __init__(self, scratch_dir: Location | None = None) -> None:
        self._scratch_dir, self._lock, self._size = scratch_dir, threading.Lock(), 0
        self._file: IO[bytes] | None = None

    def add(self, data: bytes) -> int:
        """Returns the offset at which to read it."""
        with self._lock:
            if self._file is None:
                (folder := scratch_parent(self._scratch_dir)).mkdir(parents=True, exist_ok=True)
                self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115 (lasts as we do)
            self._file.seek(offset := self._size)
            self._size += self._file.write(data)
            return offset

    def read(self, offset: int, size: int) -> bytes:
        assert self._file is not None
        with self._lock:
            self._file.seek(offset)
            return self._file.read(size)

    def __del__(self) -> None:
        if self._file is not None:
            self._file.close()

    def __reduce__(self) -> tuple:
        return Stash, ()  # another process fetches for itself


class RemoteFile:
    """Ranges of a file. Those read to look into it, before the pass, are kept in the stash."""

    def __init__(self, filesystem: "AbstractFileSystem", path: str, stash: Stash) -> None:
        self._filesystem, self._path, self._stash = filesystem, path, stash
        self._kept: list[tuple[int, int, int]] = []  # start, stop and offset in the stash
        self._lock = threading.Lock()
        self.known_size: int | None = None
        self.is_web_page = False

    def __reduce__(self) -> tuple:
        state = {"known_size": self.known_size}
        return RemoteFile, (self._filesystem, self._path, self._stash), state

    @property
    def size(self) -> int:
        with self._lock:
            if self.known_size is None and is_http(self._path):
                # A signed URL may be refused for HEAD, so the size comes with the first bytes.
                self._keep(0, with_retries(self._fetch, 0, FIRST_BYTES))
            if self.known_size is None:
                self.known_size = with_retries(self._filesystem.size, self._path)
        return self.known_size

    def read(self, start: int, stop: int, *, keep: bool = False) -> bytes:
        parts, stop = [], min(stop, self.size)
        while start < stop:
            kept = next((each for each in self._kept if each[0] <= start < each[1]), None)
            if kept is not None:
                part = self._stash.read(kept[2] + start - kept[0], min(stop, kept[1]) - start)
            else:
                end = min([stop, *(each[0] for each in self._kept if each[0] > start)])
                part = with_retries(self._fetch, start, end)
                if keep:
                    self._keep(start, part)
            parts.append(part)
            start += len(part)
        return b"".join(parts)

    def _keep(self, start: int, data: bytes) -> None:
        if not data:
            return
        offset, last = self._stash.add(data), self._kept[-1] if self._kept else None
        if last and last[1] == start and last[2] + last[1] - last[0] == offset:
            self._kept[-1] = (last[0], start + len(data), last[2])
        else:
            self._kept.append((start, start + len(data), offset))

    def _fetch(self, start: int, stop: int) -> bytes:
        """The range or its beginning, or nothing if the server sent the whole file to be kept."""
        if is_http(self._path):
            from fsspec.asyn import sync

            return sync(self._filesystem.loop, self._fetch_over_http, start, stop)
        if self._filesystem.async_impl:
            data = self._filesystem.cat_file(self._path, start=start, end=stop)
        else:
            with self._filesystem.open(self._path, "rb", cache_type="none") as file:
                file.seek(start)
                data = file.read(stop - start)
        if not data:
            raise ConnectionError(f"The file ends at byte {start}, before its stated size.")
        return data

    async def _fetch_over_http(self, start: int, stop: int) -> bytes:
        # fsspec would hold the whole file in memory, or give up, if the server ignores the range.
        filesystem, options = self._filesystem, dict(self._filesystem.kwargs)
        headers = {"Range": f"bytes={start}-{stop - 1}", "Accept-Encoding": "identity"}
        options["headers"] = {**options.get("headers", {}), **headers}
        session = await filesystem.set_session()
        async with session.get(filesystem.encode_url(self._path), **options) as response:
            if response.status == 416 and start == 0:  # an empty file has no range
                self.known_size = 0
                return b""
            response.raise_for_status()
            self.is_web_page = response.content_type == "text/html"
            extent = re.search(r"(\d+)-\d+/(\d+)", response.headers.get("Content-Range", ""))
            if response.status == 206:
                size = int(extent[2]) if extent else self.known_size
                if self.known_size not in (None, size):
                    raise ValueError("The file changed while it was being read.")
                self.known_size = size
                return (await response.read())[: stop - start]
            size = 0
            async for data in response.content.iter_chunked(_COPY_BYTES):
                self._keep(size, data)
                size += len(data)
            if self.known_size not in (None, size):
                raise ConnectionError(f"The server sent {size} of {self.known_size} bytes.")
            self.known_size = size
            return b""


class RemoteStream(io.RawIOBase):
    """A position in a remote file, for libraries that take a file object."""

    def __init__(self, file: RemoteFile, *, keep: bool) -> None:
        self._file, self._position, self.keep = file, 0, keep

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max(0, offset + (0, self._position, self._file.size)[whence])
        return self._position

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        target = memoryview(buffer).cast("B")
        data = self._file.read(self._position, self._position + len(target), keep=self.keep)
        target[: len(data)] = data
        self._position += len(data)
        return len(data)

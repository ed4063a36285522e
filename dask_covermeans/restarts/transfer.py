"""Sending a tree from the client to the workers that ask for it, one piece at a time.

The client cycles through the pieces and sends each to every worker that is asking. A worker that
asks late joins mid-cycle, so hosts share the client's uplink and nobody holds more than a piece.
"""

import asyncio
import itertools
import json
import queue
import threading
import time
from pathlib import Path
from typing import NamedTuple, Self

from distributed import Client, get_worker

from ..runtime.mapping import release_pages
from ..storage.disk import require_disk
from ..storage.group import GROUP_FILE
from ..storage.shard import Shard, raw_bytes
from ..tree.arrays import TreeArrays
from ..tree.store import Manifest, Store

PIECE_BYTES = 4 * 2**20
ASK_AGAIN_SECONDS = 1
GIVE_UP_SECONDS = 120


class Piece(NamedTuple):
    """A byte range of one of the tree's arrays."""

    shard: Shard
    start: int


def _pieces(manifest: Manifest) -> list[Piece]:
    return [
        Piece(shard, start)
        for shard in manifest.shards()
        for start in range(0, shard.data_bytes, PIECE_BYTES)
    ]


class TreeSender:
    """While open, answers the workers that ask for the tree under ``topic``."""

    def __init__(self, tree: TreeArrays, manifest: Manifest, client: Client, topic: str) -> None:
        self._tree = tree
        self._manifest = manifest
        self._client = client
        self._topic = topic
        self._requests: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._serve, name="covermeans-send", daemon=True)

    def __enter__(self) -> Self:
        requests = self._requests  # the client keeps its handlers, so this must not hold the tree
        self._client.subscribe_topic(self._topic, lambda event: requests.put(event[1]))
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._requests.put(None)
        self._thread.join(timeout=1)
        if self._client.status == "running":
            self._client.unsubscribe_topic(self._topic)

    def _serve(self) -> None:
        receivers: set[str] = set()
        for piece in itertools.cycle(_pieces(self._manifest)):
            while not receivers or not self._requests.empty():
                address = self._requests.get()
                if address is None:
                    return
                receivers.add(address)
            receivers = self._send(receivers, piece, self._read(piece))

    def _read(self, piece: Piece) -> bytes:
        array = getattr(self._tree, piece.shard.name)
        data = raw_bytes(array)[piece.start : piece.start + PIECE_BYTES].tobytes()
        release_pages(array)
        return data

    def _send(self, receivers: set[str], piece: Piece, data: bytes) -> set[str]:
        """Returns the workers that want more. One that is dropped by a fault asks again."""
        if self._client.status != "running":
            return set()
        try:
            replies = self._client.run(
                _deliver, self._topic, piece, data, workers=sorted(receivers), on_error="ignore"
            )
        except OSError:
            return set()
        return {address for address, wants_more in replies.items() if wants_more}


class _Inbox:
    """The pieces that one worker still lacks."""

    def __init__(self, folder: Path, pieces: list[Piece]) -> None:
        self.folder = folder
        self.missing = set(pieces)
        self.last_arrival = time.monotonic()
        self.error: OSError | None = None
        self.done = threading.Event()

    def take(self, piece: Piece, data: bytes) -> bool:
        try:
            with open(self.folder / piece.shard.key, "r+b") as file:
                file.seek(piece.start)
                file.write(data)
        except OSError as error:
            self.error = error
        self.missing.discard(piece)
        self.last_arrival = time.monotonic()
        if self.error or not self.missing:
            self.done.set()
        return not self.done.is_set()


_inboxes: dict[str, _Inbox] = {}


def receive_tree(topic: str, manifest: Manifest, folder: Path) -> None:
    """In a task: have the client send the tree into a new store at ``folder``, and check it."""
    folder.mkdir()
    require_disk(folder, sum(shard.data_bytes for shard in manifest.shards()))
    _write_hollow_store(folder, manifest)
    _wait_for(_Inbox(folder, _pieces(manifest)), topic)
    Store(folder).verify()


def _write_hollow_store(folder: Path, manifest: Manifest) -> None:
    """Everything of a store but its rows, for which the files leave room."""
    (folder / GROUP_FILE).write_bytes(manifest.document())
    for shard in manifest.shards():
        (folder / shard.key).parent.mkdir(parents=True)
        (folder / shard.metadata_key).write_text(json.dumps(shard.metadata()))
        if shard.data_bytes:
            with open(folder / shard.key, "wb") as file:
                file.seek(shard.data_bytes)
                file.write(shard.footer())


def _wait_for(inbox: _Inbox, topic: str) -> None:
    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    _inboxes[topic] = inbox
    try:
        while not inbox.done.is_set():
            # Dask cannot stop a task, and this one holds the lock that the next sweep will need.
            if task.state == "cancelled":
                raise ConnectionError("The client stopped before it had sent the whole tree.")
            if time.monotonic() - inbox.last_arrival > GIVE_UP_SECONDS:
                raise TimeoutError(
                    f"Worker {worker.address} cannot see the tree, and the client has sent none "
                    f"of it for {GIVE_UP_SECONDS} s."
                )
            worker.log_event(topic, worker.address)
            inbox.done.wait(ASK_AGAIN_SECONDS)
    finally:
        del _inboxes[topic]
    if inbox.error:
        raise inbox.error


async def _deliver(topic: str, piece: Piece, data: bytes) -> bool:
    # This runs on the worker's event loop, which a slow disk must not hold up.
    inbox = _inboxes.get(topic)
    return inbox is not None and await asyncio.to_thread(inbox.take, piece, data)

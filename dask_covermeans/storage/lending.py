"""Lending a scratch file to the workers of a ``distributed`` cluster, which may not see it.

A loan begins when the file is pickled into a graph. The client then keeps the file, and sends
byte ranges to the workers that ask. The scheduler holds an unpickled stand-in for as long as it
could run a task that reads the file, if only to replace a lost result. When that is gone, so is
the loan.
"""

import asyncio
import contextlib
import queue
import time
import uuid
from pathlib import Path
from weakref import WeakValueDictionary

from distributed import Client, Scheduler, get_worker

PIECE_BYTES = 2**20
CHECK_SECONDS = 2
GRACE_SECONDS = 60  # for a graph on its way from pickling to the scheduler
ASK_AGAIN_SECONDS = 1
GIVE_UP_SECONDS = 120

_loans: dict[tuple[str, str], "_Loan"] = {}  # by client and topic
_stand_ins: WeakValueDictionary[tuple[str, int], object] = WeakValueDictionary()
_inboxes: dict[str, queue.SimpleQueue[bytes]] = {}


def lend(file: Path, owner: object) -> str | None:
    """Offer the file to the clusters of this process's clients, holding ``owner`` meanwhile.

    Returns the topic under which to ask for it, or None if there is no client.
    """
    topic, is_lent = f"covermeans-{uuid.uuid5(uuid.NAMESPACE_URL, str(file)).hex}", False
    for client in list(Client._instances):  # Dask does not say for whom it pickles
        if client.status == "running" and client.loop is not None:
            client.loop.add_callback(_begin_or_renew, client, topic, file, owner)
            is_lent = True
    return topic if is_lent else None


def note_borrowed(topic: str, stand_in: object) -> None:
    _stand_ins[topic, id(stand_in)] = stand_in


def fetch(topic: str, start: int, target: memoryview) -> bool:
    """In a task: fill ``target`` with the lent file's bytes from ``start``. False elsewhere."""
    try:
        worker = get_worker()
    except ValueError:
        return False
    for offset in range(0, len(target), PIECE_BYTES):
        piece, ticket = target[offset : offset + PIECE_BYTES], uuid.uuid4().hex
        inbox = _inboxes[ticket] = queue.SimpleQueue()
        try:
            for _ in range(int(GIVE_UP_SECONDS / ASK_AGAIN_SECONDS)):
                worker.log_event(topic, [ticket, worker.address, start + offset, len(piece)])
                with contextlib.suppress(queue.Empty):
                    data = inbox.get(timeout=ASK_AGAIN_SECONDS)
                    break
            else:
                return False
        finally:
            del _inboxes[ticket]
        if len(data) != len(piece):
            return False
        piece[:] = data
    return True


async def _begin_or_renew(client: Client, topic: str, file: Path, owner: object) -> None:
    key = client.id, topic
    if key in _loans:
        _loans[key].renewed = time.monotonic()
        return
    loan = _loans[key] = _Loan(client, topic, file, owner)
    try:
        await loan.serve()
    finally:
        del _loans[key]


class _Loan:
    """Runs on the client's event loop, and holds one piece of the file at a time."""

    def __init__(self, client: Client, topic: str, file: Path, owner: object) -> None:
        self.renewed = time.monotonic()
        self._client, self._topic, self._file, self._owner = client, topic, file, owner

    async def serve(self) -> None:
        requests: dict[str, list] = {}  # by ticket, so that asking again adds nothing
        asked = asyncio.Event()

        def note(event: tuple[float, list]) -> None:  # the client keeps this, so no `self`
            requests[event[1][0]] = event[1]
            asked.set()

        self._client.subscribe_topic(self._topic, note)
        while self._client.status in ("running", "connecting"):
            if requests:
                ticket = next(iter(requests))
                await self._answer(*requests[ticket])
                del requests[ticket]
                continue
            asked.clear()
            try:
                await asyncio.wait_for(asked.wait(), CHECK_SECONDS)
            except TimeoutError:
                if await self._is_over():
                    self._client.unsubscribe_topic(self._topic)
                    return

    async def _answer(self, ticket: str, address: str, start: int, size: int) -> None:
        data = await asyncio.to_thread(self._read, start, size)
        with contextlib.suppress(OSError):  # a worker that is still there asks again
            await self._client.run(_deliver, ticket, data, workers=[address], on_error="ignore")

    def _read(self, start: int, size: int) -> bytes:
        with contextlib.suppress(OSError), open(self._file, "rb") as file:
            file.seek(start)
            return file.read(size)
        return b""

    async def _is_over(self) -> bool:
        renewed = self.renewed
        if time.monotonic() - renewed < GRACE_SECONDS:
            return False
        try:
            is_borrowed = await self._client.run_on_scheduler(_is_borrowed, self._topic)
        except Exception:  # in doubt, the file stays until the client closes
            return False
        return not is_borrowed and renewed == self.renewed


def _is_borrowed(topic: str, dask_scheduler: Scheduler) -> bool:
    for stream in dask_scheduler.stream_comms.values():
        # This aid to debugging Dask itself holds tasks long after they are forgotten.
        getattr(stream, "recent_message_log", []).clear()
    return any(borrowed == topic for borrowed, _ in list(_stand_ins))


def _deliver(ticket: str, data: bytes) -> None:
    if inbox := _inboxes.get(ticket):
        inbox.put(data)

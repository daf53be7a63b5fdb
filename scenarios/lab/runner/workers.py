"""Where batches run: in this process, on its cores, or on a Dask cluster."""

import io
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor
from contextlib import contextmanager, suppress
from typing import Any

import cloudpickle
from msgspec import StructMeta

from ....bridge.protocol.messages import PeerError, encode
from ....bridge.sources import recipe
from ...spec.errors import ScenarioError, extra

_CONNECT_SECONDS = 10


class _Packer(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        if made := recipe(value):
            return made
        reduced = super().reducer_override(value)
        if isinstance(value, StructMeta) and reduced is not NotImplemented:
            raise TypeError(f"{value.__name__} is in no file that a worker could load")
        return reduced


def pack(job: Callable[[], object]) -> bytes:
    """A job with all that it needs, the user's own code included, for a worker of the user's."""
    file = io.BytesIO()
    try:
        _Packer(file).dump(job)
    except Exception as error:  # Pickling raises whatever the user's objects raise.
        raise ScenarioError(f"this scenario cannot be sent to workers: {error}") from None
    return file.getvalue()


def work(packed: bytes) -> bytes:
    """The result goes back as msgpack, which holds only data."""
    return encode(cloudpickle.loads(packed)())


@contextmanager
def executor(workers: int, scheduler: str | None) -> Iterator[tuple[Executor | None, int]]:
    """A pool, or None for this process, and how many batches it works on at once."""
    if scheduler:
        with _cluster(scheduler) as pool:
            yield pool
    elif workers == 1:
        yield None, 1
    else:
        from loky import ProcessPoolExecutor

        one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
        local = ProcessPoolExecutor(
            workers,
            initializer=_start_worker,
            initargs=(os.getpid(),),
            env=one_thread | {"PYTHONSAFEPATH": "1"},
        )
        try:
            yield local, workers
        except BrokenExecutor:
            raise PeerError(
                "a worker process died. The same command resumes the campaign"
            ) from None
        finally:
            local.shutdown(kill_workers=True)


def _start_worker(parent: int) -> None:
    def watch_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    # Ctrl-C is for the parent to handle. And what a user's plant prints must not spoil its JSON.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(2, 1)
    threading.Thread(target=watch_parent, daemon=True).start()


@contextmanager
def _cluster(address: str) -> Iterator[tuple[Executor, int]]:
    with extra("cluster"):
        import distributed

    try:
        client: Any = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise PeerError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
        except TimeoutError:
            raise PeerError(f"the Dask scheduler at {address} has no workers") from None
        finished = threading.Event()
        threading.Thread(
            target=_give_up_without_workers, args=(client, finished), daemon=True
        ).start()
        try:
            yield client.get_executor(pure=False), sum(client.nthreads().values())
        except (CancelledError, distributed.KilledWorker, RuntimeError, ConnectionError) as error:
            raise PeerError(
                f"the cluster at {address} failed ({error!r:.200}). "
                "The same command resumes the campaign"
            ) from None
        finally:
            finished.set()


def _give_up_without_workers(client: Any, finished: threading.Event) -> None:
    """Dask would wait for ever for a new worker. Closing the client cancels what is pending."""
    last_seen = time.monotonic()
    while not finished.wait(1.0):
        with suppress(Exception):
            if client.nthreads():
                last_seen = time.monotonic()
        if time.monotonic() - last_seen > 3 * _CONNECT_SECONDS:
            client.close()
            return

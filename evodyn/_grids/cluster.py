"""Running independent jobs on a dask.distributed cluster."""

import pickle
import secrets
import sys
from collections.abc import Callable, Generator, Iterable, Sequence
from functools import lru_cache
from itertools import islice
from typing import Any, TypeVar

from evodyn._errors import EvodynError, ModelError
from evodyn._numerics.identity import is_library
from evodyn._numerics.progress import progress
from evodyn._version import __version__

Item = TypeVar("Item")
Result = TypeVar("Result")


def require_client(client: Any) -> None:
    """Raise unless `client` is an open dask.distributed Client."""
    kind = getattr(sys.modules.get("distributed"), "Client", None)
    if kind is None or not isinstance(client, kind):
        raise ModelError(
            f"client must be a dask.distributed Client, not {client!r}. Install evodyn[cluster], "
            "and pass Client(cluster) or Client(address)."
        )
    if client.status != "running" or client.asynchronous:
        state = "asynchronous" if client.status == "running" else client.status
        raise ModelError(f"The client is {state}. Pass an ordinary Client that is connected.")


def map_on_cluster(
    client: Any, job: Callable[[Item], Result], items: Sequence[Item], label: str
) -> list[Result]:
    """`job` of each item, in order, as `map_on_cores` gives it. `job` may be a closure."""
    results: dict[int, Result] = {}
    with progress(label, len(items)) as report:
        for index, result in stream_on_cluster(job, items, client):
            results[index] = result
            report(len(results))
    return [results[index] for index in range(len(items))]


def stream_on_cluster(
    job: Callable[[Item], Result], items: Iterable[Item], client: Any
) -> Generator[tuple[int, Result], None, None]:
    """Each item's position and result, as they finish. Few are in flight, so memory stays flat.

    The work of a lost worker goes to the others. With none left, this waits for a new one.
    """
    require_client(client)
    from distributed import KilledWorker, as_completed

    numbered = enumerate(items)
    run = secrets.token_hex(6)
    pending = {}
    parcel = _Parcel(__version__, run, _pack(job))
    # As a task of its own, the job travels once, and is sent again if its worker is lost.
    shared = client.submit(_keep, parcel, key=f"job-{run}")
    finished = as_completed(loop=client.loop)
    try:
        while True:
            room = 4 * max(sum(client.nthreads().values()), 2) - len(pending)
            for index, item in islice(numbered, max(room, 0)):
                key = f"evodyn-{run}-{index}"
                future = client.submit(_work, shared, pickle.dumps(item), key=key)
                pending[key] = index, future
                finished.add(future)
            if not pending:
                return
            for future in finished.next_batch():
                result = future.result()
                yield pending.pop(future.key)[0], result
                future.release()
    except KilledWorker as error:
        raise EvodynError(
            "One chunk has killed every worker that it ran on. They may be short of memory: give "
            "them more, or run without client= to see the cause."
        ) from error
    finally:
        if client.status == "running":
            client.cancel([shared, *(future for _, future in pending.values())])


class _Parcel:
    """A pickled job, which dask passes on without looking inside."""

    def __init__(self, version: str, run: str, content: bytes) -> None:
        self.version = version
        self.run = run
        self.content = content


def _pack(job: Any) -> bytes:
    """The job, with the code of the user's own modules, which the workers may not have."""
    import cloudpickle

    registered = cloudpickle.list_registry_pickle_by_value()
    own = [
        module
        for name, module in list(sys.modules.items())
        if not is_library(name) and name == getattr(module, "__name__", None) not in registered
    ]
    try:
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        return cloudpickle.dumps(job)
    except Exception:
        pass  # A package that is being developed may not travel by value; the workers need it too.
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)
    try:
        return cloudpickle.dumps(job)
    except Exception as error:
        raise ModelError(
            f"The model or the measure cannot be sent to the workers ({error}). It must not refer "
            "to an open file, a lock or the client."
        ) from None


def _keep(parcel: _Parcel) -> _Parcel:
    return parcel


@lru_cache(maxsize=4)
def _unpack(run: str, content: bytes) -> Any:
    """Once for each run: a job keeps what it has traced, and a file that it read may change."""
    return pickle.loads(content)


def _work(parcel: _Parcel, item: bytes) -> Any:
    version = __version__
    if version != parcel.version:
        raise EvodynError(
            f"A worker has evodyn {version}, and this process has {parcel.version}. Install the "
            "same version everywhere."
        )
    return _unpack(parcel.run, parcel.content)(pickle.loads(item))

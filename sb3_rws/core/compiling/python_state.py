"""A graph freezes the Python values that a step reads. This notices when that would change what is learned."""

import copy
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from numbers import Number
from typing import Any, NoReturn

import torch as th

#: What the loop changes between steps.
COUNTERS = ("num_timesteps", "_n_updates", "_current_progress_remaining")
_IGNORED = {*COUNTERS, "start_time", "_total_timesteps", "_num_timesteps_at_start", "learning_rate", "training", "_has_warned"}
_IGNORED |= {"graph", "_graph_made_with", "_data_graph", "_recent_losses", "ep_info_buffer", "ep_success_buffer"}


class _Counter:
    def _refuse(self, *_: Any) -> NoReturn:
        raise NotImplementedError("the step reads a counter of the loop; batch.number can be compiled")

    __eq__ = __lt__ = __le__ = __gt__ = __ge__ = __bool__ = __index__ = __float__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = _refuse
    __mod__ = __floordiv__ = __pow__ = __rpow__ = __neg__ = _refuse


class Snapshot:
    """The numbers, names and tensors that ``owners`` hold, and the containers of them."""

    def __init__(self, owners: Sequence[Any]) -> None:
        self.entries = [
            (vars(owner), name, value, copy.copy(value) if isinstance(value, list | dict | set | deque) else value)
            for owner in owners
            for name, value in vars(owner).items()
            if name not in _IGNORED and not (name.startswith("_") and name in vars(_MODULE))
            if value is None or isinstance(value, Number | str | tuple | list | dict | set | deque | th.Tensor | th.nn.Module)
        ]
        self._holders, self._names, _, self._contents = map(list, zip(*self.entries, strict=True))

    def changed(self) -> str | None:
        """The name of a value that is another now."""
        with suppress(RuntimeError, ValueError):  # from comparing two arrays
            if list(map(dict.get, self._holders, self._names)) == self._contents:  # quick, as it runs at every step
                return None
        for holder, name, value, content in self.entries:
            now = holder.get(name)
            if (now is not value and not (isinstance(now, Number | str) and now == value)) or not _same(value, content):
                return name
        return None

    def restore(self) -> None:
        for holder, name, value, content in self.entries:
            holder[name] = value
            if not _same(value, content):
                value.clear()
                (value.update if isinstance(value, dict | set) else value.extend)(content)


_MODULE = th.nn.Module()


def _same(container: Any, copied: Any) -> bool:
    if container is copied:
        return True
    items = (one.values() if isinstance(one, dict) else one for one in (container, copied))
    return len(container) == len(copied) and (isinstance(container, set) or all(a is b for a, b in zip(*items, strict=True)))


@contextmanager
def rehearsal(agent: Any, owners: Sequence[Any], tensors: Sequence[th.Tensor]) -> Iterator[None]:
    """Undo whatever the block does to the agent, and raise if that is more than a change to its tensors."""
    snapshot, names = Snapshot(owners), [set(vars(owner)) for owner in owners]
    counters, contents = {name: vars(agent)[name] for name in COUNTERS}, [tensor.detach().clone() for tensor in tensors]
    vars(agent).update(dict.fromkeys(COUNTERS, _Counter()))
    try:
        yield
    finally:
        vars(agent).update(counters)
        for tensor, content in zip(tensors, contents, strict=True):
            tensor.detach().copy_(content)
        added = [(owner, name) for owner, known in zip(owners, names, strict=True) for name in vars(owner).keys() - known]
        changed = snapshot.changed() or next((name for _, name in added), None)
        snapshot.restore()
        for owner, name in added:
            del vars(owner)[name]
    if changed:
        raise NotImplementedError(f"the step changes '{changed}', which is no tensor")

"""Records a step's kernels once as a CUDA graph, so that each later step is a single launch."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch as th

Step = Callable[..., Sequence[th.Tensor]]


class ReplayedStep:
    """
    Is called like ``step``. A CUDA graph always reads the same memory, so each call copies its batch to that place.

    :param inputs: Arguments for ``step``. Recording leaves them as they are.
    :param n_varying: The first so many differ from call to call. The rest, such as the weights, are always these tensors.
    """

    def __init__(self, step: Step, inputs: Sequence[th.Tensor], n_varying: int) -> None:
        if len(devices := {str(tensor.device) for tensor in inputs}) > 1:
            raise NotImplementedError(f"the step reads tensors on {' and '.join(sorted(devices))}")
        # The varying inputs of one type lie end to end, so that one kernel copies them all.
        self.groups: list[tuple[list[int], th.Tensor]] = []
        placed = list(inputs)
        for dtype in dict.fromkeys(tensor.dtype for tensor in inputs[:n_varying]):
            members = [index for index in range(n_varying) if inputs[index].dtype == dtype]
            memory = th.cat([inputs[index].reshape(-1) for index in members])
            for index, part in zip(members, memory.split([inputs[index].numel() for index in members]), strict=True):
                placed[index] = part.view(inputs[index].shape)
            self.groups.append((members, memory))
        self.replay, self.losses = recorded(lambda *tensors: th.stack([loss.reshape(()) for loss in step(*tensors)]), placed)

    def __call__(self, *inputs: th.Tensor) -> Sequence[th.Tensor]:
        for members, memory in self.groups:
            th.cat([inputs[index].reshape(-1) for index in members], out=memory)
        self.replay()
        return self.losses.clone().unbind()  # the next replay overwrites them


@th.no_grad()
def recorded(function: Callable[..., th.Tensor], inputs: Sequence[th.Tensor]) -> tuple[Callable[[], None], th.Tensor]:
    """Return what replays ``function(*inputs)``, and the tensor that each replay writes the result to."""
    with th.cuda.device(inputs[0].device):
        graph, stream, copies = th.cuda.CUDAGraph(), th.cuda.Stream(), [tensor.clone() for tensor in inputs]
        th.cuda.synchronize()
        with th.cuda.stream(stream):
            function(*copies)  # libraries set themselves up at their first call, which cannot be recorded
            with refusing_to_wait():  # a recording that fails halfway leaves CUDA unusable, so find out first
                function(*copies)
        with th.cuda.graph(graph, stream=stream, capture_error_mode="thread_local"):
            result = function(*inputs)
    return graph.replay, result


@contextmanager
def refusing_to_wait() -> Iterator[None]:
    """Within this, an operation that makes the host wait for the GPU raises a RuntimeError."""
    before = th.cuda.get_sync_debug_mode()
    with warnings.catch_warnings(action="ignore"):  # that the mode is a prototype
        th.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        th.cuda.set_sync_debug_mode(before)


@contextmanager
def in_tf32(is_allowed: bool) -> Iterator[None]:
    """Set for a while whether float32 products on a GPU use TF32. A graph keeps the kernels that it was recorded with."""
    before, th.backends.cuda.matmul.allow_tf32 = th.backends.cuda.matmul.allow_tf32, is_allowed
    try:
        yield
    finally:
        th.backends.cuda.matmul.allow_tf32 = before

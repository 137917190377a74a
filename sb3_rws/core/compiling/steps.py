"""Takes an agent's steps through compiled graphs, or eagerly where that cannot be done."""

import sys
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import torch as th

from sb3_rws.core.compiling import cuda_graphs
from sb3_rws.core.compiling.adam import traceable
from sb3_rws.core.compiling.compiler import compiled
from sb3_rws.core.compiling.python_state import Snapshot, noting_reads, rehearsal
from sb3_rws.core.compiling.rewrites import rewrites
from sb3_rws.core.compiling.tracing import Trace, trace
from sb3_rws.sampling import device_rows
from sb3_rws.sampling.batch import Batch
from sb3_rws.sampling.noise import Noise

#: A setting that keeps changing would cost more in compiling than it saves.
MAX_CHANGES = 2
_NO_SETTINGS = {*vars(th.nn.Module()), "_has_warned"}
_TORCHS_DICTS = [name for name, held in vars(th.nn.Module()).items() if isinstance(held, dict)]


class CompiledSteps:
    """
    Stands in for ``agent.gradient_step``, with one graph for each set of networks that can be due.

    On the GPU's fast path each is replayed as a CUDA graph, also where compiling it would not pay or is not possible.
    """

    optimizers: list[th.optim.Optimizer]
    states: list[Any]
    snapshot: Snapshot
    weights: list[th.Tensor]
    places: list[tuple[int, bool]]
    last_rates: list[float]

    def __init__(self, agent: Any) -> None:
        self.agent, self.n_changes = agent, 0
        self.can_compile, self.can_replay = True, device_rows.takes_fast_path(agent.device)
        self.graphs: dict[tuple[Any, ...], tuple[Trace, Callable[..., Any]]] = {}

    def __call__(self, batch: Batch, due: frozenset[str]) -> dict[str, th.Tensor]:
        is_usual = batch.views.keys() == self.agent.replay_buffer.stream.usual_views.keys()
        compiles = self.can_compile and self.agent.is_compiled and is_usual
        if not (compiles or self.can_replay):
            return self.agent.gradient_step(batch, due)
        key = due, len(batch), tuple(batch.views), th.get_num_threads(), compiles
        try:
            self._forget_stale_graphs()
            if key not in self.graphs:
                self.graphs[key] = self._build(batch, due, compiles)
        except Exception as error:
            self._fall_back(error, compiles)
            return self(batch, due)
        traced, run = self.graphs[key]
        if (rates := [optimizer.param_groups[0]["lr"] for optimizer in self.optimizers]) != self.last_rates:
            self.rates.copy_(device_rows.upload(th.tensor(rates), self.rates.device))
            self.last_rates = rates
        return dict(zip(traced.names, run(*traced.inputs(batch)), strict=True))

    def _fall_back(self, error: Exception, was_compiling: bool) -> None:
        """Give up compiling, or else the CUDA graph. A step that cannot be traced has neither."""
        self.can_compile = False
        self.can_replay &= was_compiling and not isinstance(error, NotImplementedError)
        lacks = " and without a CUDA graph" * (device_rows.takes_fast_path(self.agent.device) and not self.can_replay)
        reason = next(iter(str(error).strip().splitlines()), "") or type(error).__name__
        print(f"The gradient step runs uncompiled{lacks}, which is slower: {reason}", file=sys.stderr)

    def _forget_stale_graphs(self) -> None:
        if self.graphs:
            is_reloaded = any(one.state is not state for one, state in zip(self.optimizers, self.states, strict=True))
            is_reloaded = is_reloaded or self.places != _places(self.weights)
            if changed := self.snapshot.changed():
                self.n_changes += 1
                if self.n_changes > MAX_CHANGES:
                    raise NotImplementedError(f"'{changed}' keeps changing")
            if not changed and not is_reloaded:
                return
        agent, self.graphs = self.agent, {}
        self.modules = [
            one for part in (agent.policy, agent.auxiliary, agent.weighting) if part is not None for one in part.modules()
        ]
        held = [value for owner in (agent, *self.modules) for value in vars(owner).values()]
        self.optimizers = list(dict.fromkeys(value for value in held if isinstance(value, th.optim.Optimizer)))
        self.states = [optimizer.state for optimizer in self.optimizers]
        self.weights = [tensor for module in self.modules for tensor in (*module.parameters(False), *module.buffers(False))]
        self.places = _places(self.weights)
        self.loose_tensors = [value for value in held if isinstance(value, th.Tensor)]
        self.rates, self.last_rates = th.zeros(len(self.optimizers), device=agent.device), []
        self.read_names: set[str] = set()

    def _build(self, batch: Batch, due: frozenset[str], compiles: bool) -> tuple[Trace, Callable[..., Any]]:
        traced = self._trace(batch, due, compiles)
        if not all(map(_is_known, [self.agent, *self.modules])):
            again = self._trace(batch, due, compiles)
            pairs = zip(*(self._inputs(one, batch) for one in (traced, again)), strict=False)
            if again.graph.code != traced.graph.code or not all(th.equal(*pair) for pair in pairs):
                raise NotImplementedError("the step is not the same each time")

        settings = [(one, name) for one in self.modules if _has_settings(one) for name in vars(one).keys() - _NO_SETTINGS]
        # Torch keeps a module's weights and layers in dicts, so this also sees one of them replaced.
        settings += [(one, name) for one in self.modules for name in _TORCHS_DICTS if vars(one)[name]]
        self.snapshot = Snapshot([*settings, *((self.agent, name) for name in {"product_dtype", *self.read_names})])

        def announce() -> None:
            if self.agent.verbose:
                print("Compiling the gradient step. The result is cached.")

        inputs = self._inputs(traced, batch)
        with cuda_graphs.in_tf32(self.agent.product_dtype != "float32") if self.can_replay else nullcontext():
            run = compiled(traced.graph, inputs, announce) if compiles else traced.graph
            if compiles and not inputs[0].is_cpu:  # Triton builds at the first call, and can fail there
                run(*(tensor.clone() for tensor in inputs))
            return traced, cuda_graphs.ReplayedStep(run, inputs, len(traced.sources)) if self.can_replay else run

    def _trace(self, batch: Batch, due: frozenset[str], compiles: bool) -> Trace:
        agent = self.agent
        products = rewrites(agent.dtype_of_products) if compiles or agent.product_dtype == "bfloat16" else {}
        with traceable(self.optimizers, self.rates):
            tensors = self.weights + [one for state in self.states for moments in state.values() for one in moments.values()]
            with rehearsal([agent, *self.modules], tensors + self.loose_tensors), noting_reads(agent, self.read_names):
                return trace(lambda rows: agent.gradient_step(rows, due), batch, products)

    @staticmethod
    def _inputs(traced: Trace, batch: Batch) -> list[th.Tensor]:
        """With noise of their own, so that the step's is left as it was."""
        return traced.inputs(replace(batch, noise=Noise(th.Generator(batch.actions.device))))


def _places(tensors: list[th.Tensor]) -> list[tuple[int, bool]]:
    """A graph reads each tensor's memory as it was when traced, and trains those that needed a gradient then."""
    return [(tensor.data_ptr(), tensor.requires_grad) for tensor in tensors]


def _is_known(owner: Any) -> bool:
    return type(owner).__module__.startswith(("sb3_rws.", "torch."))


def _has_settings(module: th.nn.Module) -> bool:
    return hasattr(module, "setting_rules") or not _is_known(module)

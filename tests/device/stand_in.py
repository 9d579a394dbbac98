"""A device that is not the CPU, for machines without a GPU.

Its tensors are plain ``torch.Tensor``s with real values: they live in host memory, and each operator runs
torch's CPU kernel on them. As on CUDA, mixing them with a CPU tensor of one dimension or more raises, and
the device has a random generator of its own. It has no streams, and says nothing about speed; `counting`
gives the launches and waits that a GPU would pay for.

`install` changes the process for good (the device becomes torch's accelerator), so call it in a process of
its own, before any backward pass.
"""

import contextlib
import dataclasses
import functools
import types

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

NAME = "second"
SUPPORTED = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")

aten = torch.ops.aten
_CPU = torch.device("cpu")
_CPU_KEYS = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_VIEWS = ("as_strided", "view", "_reshape_alias", "unfold", "view_as_real", "view_as_complex")
_INDEXING = ("index", "index_put", "index_put_", "_index_put_impl_")
_ALLOCATIONS = ("empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view")
_READS = ("_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "_unique2", "_linalg_svd")
_generator = torch.Generator()
_recurrent = types.SimpleNamespace(generator=torch.Generator(), stale=True)
_libraries = []
_memory = types.SimpleNamespace(live=0, peak=0)


# ---- memory


def _is_ours(value):
    return isinstance(value, torch.Tensor) and value.device.type == NAME


class _Allocation:
    """Holds the host's memory for a storage of the device, and counts it while it lives."""

    def __init__(self, host):
        self.host, self.size = host, host.nbytes()
        _memory.live += self.size
        _memory.peak = max(_memory.peak, _memory.live)

    def __del__(self, memory=_memory):
        memory.live -= self.size


def _point(tensor, host):
    """Make a device tensor show the memory of a CPU tensor."""
    memory = host.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(memory.data_ptr(), tensor.device, memory.nbytes())
    storage.allocation = _Allocation(memory)
    layout = host.storage_offset(), host.shape, host.stride()
    return aten.set_.source_Storage_storage_offset.redispatch(_CPU_KEYS, tensor, storage, *layout)


def _on_device(host):
    return _point(torch._C._acc.create_empty_tensor((0,), host.dtype), host)


def _on_host(tensor):
    """A CPU tensor that shares a device tensor's memory."""
    if tensor.is_cpu:
        return tensor
    host = torch.empty(0, dtype=tensor.dtype, device=_CPU)
    host.set_(
        tensor.untyped_storage().allocation.host, tensor.storage_offset(), tensor.shape, tensor.stride()
    )
    torch._C._set_conj(host, tensor.is_conj())
    torch._C._set_neg(host, tensor.is_neg())
    return host


# ---- operators


@functools.cache
def _traits(op):
    """The names of an operator's arguments, those that it writes to, and whether it draws random numbers."""
    arguments = op._schema.arguments
    written = {each.name for each in arguments if each.alias_info and each.alias_info.is_write}
    return [each.name for each in arguments], written, torch.Tag.nondeterministic_seeded in op.tags


def _mapped(function, value):
    """The value with the function applied to its tensors. torch's pytrees would triple an operator's time."""
    if isinstance(value, torch.Tensor):
        return function(value)
    if isinstance(value, list | tuple):
        return type(value)([_mapped(function, item) for item in value])
    return _CPU if isinstance(value, torch.device) else value


@contextlib.contextmanager
def _own_generator():
    outer = torch.default_generator.get_state()
    torch.default_generator.set_state(_generator.get_state())
    try:
        yield
    finally:
        _generator.set_state(torch.default_generator.get_state())
        torch.default_generator.set_state(outer)


def _run(op, *args, **kwargs):
    names, written, is_random = _traits(op)
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"Expected a '{NAME}' device type for generator but found 'cpu'")
    is_indexing = op.overloadpacket.__name__ in _INDEXING
    outputs = {}

    def operand(name, tensor):
        """CUDA's rule: a CPU tensor may take part only as a scalar that is read, or as an index."""
        is_scalar_or_index = name not in written and (not tensor.dim() or (name == "indices" and is_indexing))
        if tensor.is_cpu and not is_scalar_or_index:
            raise RuntimeError(
                f"Expected all tensors to be on the same device, but {op} got {NAME}:0 and cpu"
            )
        host = _on_host(tensor)
        if name in written:
            outputs[id(host)] = tensor, host
        return host

    args = [
        _mapped(functools.partial(operand, name), value) for name, value in zip(names, args, strict=False)
    ]
    kwargs = {name: _mapped(functools.partial(operand, name), value) for name, value in kwargs.items()}
    with _own_generator() if is_random else contextlib.nullcontext():
        result = op(*args, **kwargs)
    for tensor, host in outputs.values():
        if host.shape != tensor.shape:  # an `out` that was resized
            _point(tensor, host)
    return _mapped(lambda host: outputs[id(host)][0] if id(host) in outputs else _on_device(host), result)


def _copy(source, target, non_blocking=False):
    _on_host(target).copy_(_on_host(source))
    return target


# ---- randomness


def _set_rng_state(state, device=None):
    _generator.set_state(state)
    _recurrent.stale = True


def _manual_seed(seed):
    _set_rng_state(torch.Generator().manual_seed(seed).get_state())


def recurrent_dropout(x, p=0.5):
    """Dropout that draws as cuDNN does between the layers of ``nn.LSTM(dropout=p)``.

    The masks come from a stream that ``get_rng_state`` does not capture. It runs on from call to call, and
    takes a new seed from the device's generator only after that has been seeded or had its state set.
    See ``get_dropout_state`` in torch's ``cudnn/RNN.cpp``, and ``CUDAGeneratorImpl::set_state``.
    """
    if _recurrent.stale:
        _recurrent.generator.manual_seed(torch.randint(2**62, (), device=x.device).item())
        _recurrent.stale = False
    keep = torch.rand(x.shape, generator=_recurrent.generator, device="cpu") >= p
    return x * keep.to(x.device) / (1 - p)


# ---- the device


def _do_without_an_allocator():
    """A device written in Python has none, so copy and pickle by value, and never give memory back."""
    deepcopy, reduce = torch.Tensor.__deepcopy__, torch.Tensor.__reduce_ex__
    resize = torch.UntypedStorage.resize_

    def our_deepcopy(tensor, memo):
        if not _is_ours(tensor):
            return deepcopy(tensor, memo)
        return tensor.detach().clone().requires_grad_(tensor.requires_grad)

    def our_reduce(tensor, protocol):
        if not _is_ours(tensor):
            return reduce(tensor, protocol)
        arguments = tensor.detach().cpu(), tensor.dtype, str(tensor.device), tensor.requires_grad
        return torch._utils._rebuild_device_tensor_from_cpu_tensor, arguments

    def our_resize(storage, size):  # FSDP2 frees its gathered weights like this, and later regrows them
        return storage if storage.device.type == NAME and size <= storage.nbytes() else resize(storage, size)

    torch.Tensor.__deepcopy__, torch.Tensor.__reduce_ex__ = our_deepcopy, our_reduce
    torch.UntypedStorage.resize_ = our_resize


def _backend_module():
    module = types.ModuleType(f"torch.{NAME}")
    vars(module).update(
        is_available=lambda: True,
        is_initialized=lambda: True,
        _is_in_bad_fork=lambda: False,
        device_count=lambda: 1,
        current_device=lambda: 0,
        set_device=lambda device: None,
        synchronize=lambda device=None: None,
        get_amp_supported_dtype=lambda: [torch.float16, torch.bfloat16],
        manual_seed_all=_manual_seed,
        get_rng_state=lambda device=None: _generator.get_state(),
        set_rng_state=_set_rng_state,
        Stream=torch.cpu.Stream,
        Event=torch.cpu.Event,
        stream=torch.cpu.stream,
        current_stream=torch.cpu.current_stream,
    )
    return module


@functools.cache
def install():
    """Register the device with torch, and return it."""
    backend_registration._setup_privateuseone_for_python_backend(NAME, _backend_module())
    torch.autograd.set_multithreading_enabled(False)
    _do_without_an_allocator()
    everything, chosen = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
    _libraries.extend([everything, chosen])
    everything.fallback(_run, "PrivateUse1")
    chosen.impl("_copy_from", _copy, "PrivateUse1")
    for op in (getattr(aten, name).default for name in _VIEWS):
        chosen.impl(op, functools.partial(op.redispatch, _CPU_KEYS), "PrivateUse1")
    for op in (aten.convolution.default, aten.convolution_backward.default):
        chosen.impl(op, functools.partial(_run, op), "PrivateUse1")
    return torch.device(NAME, 0)


# ---- counting


@dataclasses.dataclass
class Counts:
    launches: int = 0
    """Operators that compute on the device. A view counts for nothing, and a foreach operator as on CUDA."""
    syncs: int = 0
    """Times that the host waits for the device: reads, and blocking copies in either direction."""
    peak: int = 0
    """The most bytes held on the device beyond those at the start, without the kernels' own workspace."""


def _foreach_launches(name, args):
    """One on CUDA's fast path: one dtype, and dense tensors of equal strides. Else one for each tensor.

    A copy may convert, so each of its lists needs only its own dtype.
    """
    lists = [each for each in args if isinstance(each, list | tuple) and isinstance(each[0], torch.Tensor)]
    dtypes = [{tensor.dtype for tensor in each} for each in lists]
    alike = all(len(each) == 1 for each in dtypes) and (
        name == "_foreach_copy_" or len(set.union(*dtypes)) == 1
    )
    for row in zip(*lists, strict=True):
        strides = {tuple(s for s, n in zip(t.stride(), t.shape, strict=True) if n > 1) for t in row}
        dense = row[0].permute(sorted(range(row[0].dim()), key=row[0].stride, reverse=True)).is_contiguous()
        alike = alike and dense and len(strides) == 1 and len({t.shape for t in row}) == 1
    return 1 if alike else len(lists[0])


class counting(TorchDispatchMode):
    """``with counting() as counts:`` counts the work that the block gives the device."""

    def __enter__(self):
        super().__enter__()
        self.counts, self._start = Counts(), _memory.live
        _memory.peak = _memory.live
        return self.counts

    def __torch_dispatch__(self, op, subclasses, args=(), kwargs=None):
        if any(hasattr(subclass, "__tensor_flatten__") for subclass in subclasses):
            return NotImplemented  # a wrapper such as DTensor comes back with its local tensors
        kwargs = kwargs or {}
        result = op(*args, **kwargs)
        name = op.overloadpacket.__name__
        tensors = [leaf for leaf in tree_leaves((args, kwargs, result)) if isinstance(leaf, torch.Tensor)]
        if op.is_view or name in _ALLOCATIONS or not any(map(_is_ours, tensors)):
            return result
        crosses = name in ("_to_copy", "copy_") and not all(map(_is_ours, tensors))
        blocking = not (kwargs.get("non_blocking") or (name == "copy_" and args[2:] == (True,)))
        masked = name == "index" and any(i is not None and i.dtype == torch.bool for i in args[1])
        self.counts.launches += (
            _foreach_launches(name, args) if "_foreach_" in name else name != "_local_scalar_dense"
        )
        self.counts.syncs += name in _READS or masked or (crosses and blocking)
        self.counts.peak = _memory.peak - self._start
        return result

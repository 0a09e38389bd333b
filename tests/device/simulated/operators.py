"""The CPU's kernels behind CUDA's rules: no mixed devices, TF32, autocast, and cuDNN's recurrent layers."""

from contextlib import contextmanager, nullcontext

import torch

from .backend import (
    CPU,
    CPU_KEY,
    KEY,
    aten,
    backend,
    calls,
    generator,
    in_flight,
    on_device,
    on_host,
    place,
    point,
    refuse,
    uploads,
    wait,
    walk,
)

_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_", "_unsafe_index", "_unsafe_index_put"}
_WAITING = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "_unique2", "unique_dim", "bincount"}
_WAITING |= {"unique_consecutive", "repeat_interleave", "_linalg_eigh", "_linalg_svd", "linalg_eig"}
_BLAS = {"dot", "mv", "addmv", "mm", "addmm", "bmm", "baddbmm"}
_NO_HOST_SCALARS = {"cat", "stack", "mm", "bmm", "addmm", "baddbmm", "dot", "mv", "gather", "index_select"}


# The factors that tensor cores cut to 10 bits under TF32. The worst case: cuBLAS does not use them for every shape.
_TF32 = dict.fromkeys(("mm", "bmm"), ("self", "mat2")) | {"addmm": ("mat1", "mat2"), "baddbmm": ("batch1", "batch2")}
_TF32 |= dict.fromkeys(("convolution", "convolution_backward"), ("input", "weight", "grad_output"))


def _rounded(name, host):
    switch = torch.backends.cudnn.conv if name.startswith("conv") else torch.backends.cuda.matmul
    if host.dtype != torch.float32 or switch.fp32_precision != "tf32":
        return host
    return (host.view(torch.int32) + 2**12 & -(2**13)).view(torch.float32)


@contextmanager
def _device_stream():
    before = torch.get_rng_state()
    torch.set_rng_state(generator.get_state())
    try:
        yield
    finally:
        generator.set_state(torch.get_rng_state())
        torch.set_rng_state(before)


def _kernel(op):
    name, schema = op._schema.name[6:], op._schema.arguments
    random, names = torch.Tag.nondeterministic_seeded in op.tags, [argument.name for argument in schema]
    written = {argument.name for argument in schema if argument.alias_info and argument.alias_info.is_write}

    boxed = {
        own.name for own in schema if str(own.type) == "Tensor" and not torch._C._should_allow_numbers_as_tensors(name)
    }

    def run(*args, **kwargs):
        calls["operators"] += 1
        pairs = {}

        def lower(key, value):
            if isinstance(value, torch.Generator):
                raise RuntimeError("Expected a 'sim' device type for generator but found 'cpu'")
            if isinstance(value, torch.device):
                return CPU
            if not isinstance(value, torch.Tensor):  # a wrapped number reaches Python as a number
                return torch.tensor(value, device=CPU) if key in boxed and value is not None else value
            index = name in _INDEXING and key == "indices"
            if not value.is_cpu:
                if name in _BLAS and max(0, *value.shape, *value.stride()) > backend.longest:
                    refuse(f"{name} only supports sizes and strides up to {backend.longest}")
                if index and value.dtype == torch.bool:
                    wait("mask")
                host = _rounded(name, on_host(value)) if key in _TF32.get(name, ()) else on_host(value)
                pairs[id(host)] = host, value, key in written
                return host
            if index:
                _upload(value, False)
            elif value.ndim or key in written or name in _NO_HOST_SCALARS or (name in _INDEXING and key == "self"):
                refuse(f"Expected all tensors to be on the same device, but `{key}` of {op} is on cpu")
            return value

        def lift(value):
            if not isinstance(value, torch.Tensor):
                return value
            return pairs[id(value)][1] if id(value) in pairs and written else on_device(value)

        with torch._C.DisableTorchFunction(), torch._C._DisableAutocast():
            args = [walk(lambda part, k=key: lower(k, part), value) for key, value in zip(names, args, strict=False)]
            kwargs = {key: walk(lambda part, k=key: lower(k, part), value) for key, value in kwargs.items()}
            if name in _WAITING:
                wait(name)
            with _device_stream() if random else nullcontext():
                result = op(*args, **kwargs)
            for host, tensor, changed in pairs.values():
                if changed and (host.shape, host.stride()) != (tensor.shape, tensor.stride()):
                    point(tensor, host)
            return walk(lift, result)

    return run


def _upload(source, non_blocking):
    uploads[place()] += 1
    calls["bytes up"] += source.numel() * source.itemsize
    if not non_blocking:  # CUDA ends such a copy with a synchronisation of the stream
        wait("blocking upload")


def _copy(target, source, non_blocking=False):
    with torch._C.DisableTorchFunction():
        if not isinstance(source, torch.Tensor):
            source = torch.tensor(source, dtype=target.dtype, device=CPU)
        if source.is_cpu:
            _upload(source, non_blocking)
        values = source if source.is_cpu else on_host(source)
        if target.is_cpu and non_blocking and target.is_floating_point():
            in_flight.append((target.fill_(torch.nan), values.clone()))
            return target
        if target.is_cpu:
            wait("download")
        (target if target.is_cpu else on_host(target)).copy_(values)
        return target


def _to_copy(source, *, dtype=None, device=None, non_blocking=False, memory_format=None, **_):
    """Torch's own asks for pinned memory, which a Python backend cannot give."""
    layout = memory_format or torch.preserve_format
    target = torch.empty_like(source, dtype=dtype, device=device or source.device, memory_format=layout)
    return target if target.is_meta else target.copy_(source, non_blocking)


def _set_storage(tensor, storage, offset=0, size=None, stride=()):
    size = [storage.nbytes() // tensor.itemsize] if size is None else size
    return aten.set_.source_Storage_storage_offset.redispatch(CPU_KEY, tensor, storage, offset, size, stride)


_library, _has = torch.library.Library("aten", "IMPL"), torch._C._dispatch_has_kernel_for_dispatch_key
_OWN = {"copy_": _copy, "set_.source_Storage": _set_storage, "set_.source_Storage_storage_offset": _set_storage}
_OWN |= {"_to_copy": _to_copy, "record_stream": lambda *_: None}
_VIEWS = {"view", "as_strided", "_reshape_alias", "unfold", "view_as_real", "view_as_complex", "set_.source_Tensor"}
_VIEWS |= {"is_set_to"}  # these only change a tensor's description, so the CPU's kernels serve
_WHOLE = {"convolution", "convolution_backward", "native_group_norm", "native_layer_norm"}  # composites of the backend
for _name in (own[6:] for own in torch._C._dispatch_get_all_op_names() if own.startswith("aten::")):
    _base, _, _overload = _name.partition(".")
    _direct = _has(f"aten::{_name}", "CPU") and not _has(f"aten::{_name}", "CompositeImplicitAutograd")
    if _name in _OWN or _name in _WHOLE or (_direct and _base != "_fused_sdp_choice"):
        _op = getattr(getattr(aten, _base), _overload or "default")
        _view = (lambda op: lambda *args, **kwargs: op.redispatch(CPU_KEY, *args, **kwargs))(_op)
        _library.impl(_name, _OWN.get(_name) or (_view if _name in _VIEWS else _kernel(_op)), KEY)


# Autocast, for the operators that matter here
def _autocast(op, dtype):
    def cast(value):
        eligible = isinstance(value, torch.Tensor) and value.is_floating_point() and value.dtype != torch.float64
        return value.to(dtype or torch.get_autocast_dtype("sim")) if eligible and not value.is_cpu else value

    def run(*args, **kwargs):
        with torch._C._ExcludeDispatchKeyGuard(torch._C.DispatchKeySet(torch._C.DispatchKey.AutocastPrivateUse1)):
            return op(*map(cast, args), **kwargs)

    return run


_rest = torch.library.Library("_", "IMPL")
_rest.fallback(torch.library.fallthrough_kernel, f"Autocast{KEY}")
for _dtype, _names in (
    (None, "linear matmul mm bmm addmm baddbmm conv1d conv2d scaled_dot_product_attention"),
    (torch.float32, "layer_norm group_norm mse_loss nll_loss cross_entropy_loss exp log softmax.int log_softmax.int"),
):
    for _name in _names.split():
        _base, _, _overload = _name.partition(".")
        _library.impl(_name, _autocast(getattr(getattr(aten, _base), _overload or "default"), _dtype), f"Autocast{KEY}")


# Recurrent layers: a cell that only accelerators have, and a rule of cuDNN
def _lstm_cell(given, hidden, cell, bias=None, hidden_bias=None):
    gates = given + hidden if bias is None else given + hidden + bias + hidden_bias
    enter, forget, new, leave = gates.chunk(4, 1)
    cell = forget.sigmoid() * cell + enter.sigmoid() * new.tanh()
    return leave.sigmoid() * cell.tanh(), cell, gates


_library.impl("_thnn_fused_lstm_cell", _lstm_cell, f"Autograd{KEY}")


def _cudnn_rnn(layer, inputs, outputs):
    if isinstance(layer, torch.nn.RNNBase) and torch.backends.cudnn.enabled and not layer.training:
        first = outputs[0].data if isinstance(outputs[0], tuple) else outputs[0]
        if not first.is_cpu and first.requires_grad:
            first.register_hook(lambda _: refuse("cudnn RNN backward can only be called in training mode"))


torch.nn.modules.module.register_module_forward_hook(_cudnn_rnn)

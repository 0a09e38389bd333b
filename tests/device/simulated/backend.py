"""The device, its storage, and its counts."""

import re
import sys
import types
from collections import Counter
from contextlib import nullcontext

import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

aten, KEY = torch.ops.aten, "PrivateUse1"
syncs, uploads, calls = Counter(), Counter(), Counter()  # by the product's line; `calls` has operators and bytes
generator = torch.Generator().manual_seed(1234)  # the device's own stream, which a CPU draw does not move
in_flight = []  # non-blocking copies to the host, which hold NaN until the next wait
_PRODUCT = re.compile(r"/(bilevel_lightning|tasks)/(.*\.py)$")

# The device's module `torch.sim` stands for `torch.cuda`. `longest` is the most that its BLAS counts to.
backend = types.ModuleType("torch.sim")
vars(backend).update(
    is_available=lambda: True,
    is_initialized=lambda: True,
    _initialized=True,
    _is_in_bad_fork=lambda: False,
    current_device=lambda: 0,
    device_count=lambda: 1,
    set_device=lambda _: None,
    device=lambda _: nullcontext(),
    default_generators=(generator,),
    manual_seed_all=generator.manual_seed,
    memory=2**30,
    longest=2**31 - 1,
    get_rng_state=lambda device=None: generator.get_state(),
    set_rng_state=lambda state, device=None: generator.set_state(state),
    get_device_properties=lambda _: types.SimpleNamespace(total_memory=backend.memory),
    max_memory_allocated=lambda _=None: 0,
    synchronize=lambda _=None: wait("synchronize"),
    get_amp_supported_dtype=lambda: [torch.bfloat16, torch.float16],
)
_setup_privateuseone_for_python_backend("sim", backend)
DEVICE, CPU = torch.device("sim", 0), torch.device("cpu")
CPU_KEY = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)


def place():
    frame = sys._getframe()
    while frame and not (found := _PRODUCT.search(frame.f_code.co_filename)):
        frame = frame.f_back
    return f"{found[2]}:{frame.f_lineno}" if frame else "elsewhere"


def refuse(message):
    """An exception on the device's autograd thread aborts the process, so there it waits for the pass to end."""
    _faults.append(RuntimeError(message))
    if torch._C._current_graph_task_id() == -1:
        raise _faults.pop()


def _backward(*args, run=torch.autograd._engine_run_backward, **kwargs):
    result, found, _faults[:] = run(*args, **kwargs), [*_faults], []
    if found:
        raise found[0]
    return result


torch.autograd._engine_run_backward, _faults = _backward, []


def wait(why):
    syncs[f"{place()} {why}"] += 1
    while in_flight:
        target, values = in_flight.pop()
        target.data.copy_(values)


# A device tensor's storage points into a CPU storage, which it keeps alive as `host`
def point(tensor, host):
    storage, own = host.untyped_storage(), tensor.untyped_storage()
    if getattr(own, "host", None) is not storage or (own.data_ptr(), own.nbytes()) != (
        storage.data_ptr(),
        len(storage),
    ):
        own = torch._C._construct_storage_from_data_pointer(storage.data_ptr(), DEVICE, storage.nbytes())
        own.host = storage
    layout = host.storage_offset(), host.shape, host.stride()
    aten.set_.source_Storage_storage_offset.redispatch(CPU_KEY, tensor, own, *layout)
    return tensor


def on_device(host):
    return point(torch._C._acc.create_empty_tensor((0,), host.dtype), host)


def on_host(tensor):
    if tensor._is_zerotensor():
        return torch.zeros(tensor.shape, dtype=tensor.dtype, device=CPU)
    host = torch.empty(0, dtype=tensor.dtype, device=CPU)
    return host.set_(tensor.untyped_storage().host, tensor.storage_offset(), tensor.shape, tensor.stride())


def _storage_of(host):
    return on_device(torch.empty(0, dtype=torch.uint8, device=CPU).set_(host)).untyped_storage()


# The backend has no allocator, so a storage that torch makes itself (`deepcopy`, `torch.load`) is a segfault.
_clone, _to = torch.UntypedStorage.clone, torch.UntypedStorage.to
torch.UntypedStorage.clone = lambda own: _storage_of(own.host.clone()) if own.device == DEVICE else _clone(own)
torch.UntypedStorage.to = lambda own, *, device, **more: (
    _storage_of(own.cpu().clone()) if torch.device(device).type == "sim" else _to(own, device=device, **more)
)
torch.Tensor.pin_memory = lambda own: calls.update(["pinned"]) or torch.empty_like(own).copy_(own)


def _set_data(tensor, new):
    """`weight.data = weight.cuda()` keeps a parameter's identity. Torch refuses that for other backends."""
    if {tensor.device, new.device} == {CPU, DEVICE}:
        return torch._C._swap_tensor_impl(tensor, new.detach().requires_grad_(tensor.requires_grad))
    return torch._C.TensorBase.data.__set__(tensor, new)


torch.Tensor.data, _compatible = (
    property(torch._C.TensorBase.data.__get__, _set_data),
    torch._has_compatible_shallow_copy_type,
)
torch._has_compatible_shallow_copy_type = lambda input, from_: (  # `torch._dynamo` checks these names
    {input.device, from_.device} == {CPU, DEVICE} or _compatible(input, from_)
)


def walk(change, value):
    return type(value)([walk(change, part) for part in value]) if type(value) in (list, tuple) else change(value)

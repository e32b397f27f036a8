"""A second device, "sim", that holds real values on the CPU and keeps a GPU's rules.

It refuses to mix its tensors with the CPU's, obeys the settings for TF32 and determinism, and
counts kernels and waits for the host. It runs none of a GPU's own kernels. Importing it registers
a backend for the whole process, so only `simulated_runs.py` does.
"""

import sys
from collections import Counter

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("sim")
torch.sim.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
torch._C._set_only_lift_cpu_tensors(True)  # torch.tensor(..., device="sim") becomes a plain copy
SIM = torch.device("sim", 0)

COPIES = {"_to_copy", "copy_"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
PRODUCTS = {"mm": 0, "bmm": 0, "addmm": 1, "addmm_": 1, "baddbmm": 1, "baddbmm_": 1}  # first factor
# On CUDA these read a value back: a scalar, the size of the result, or a solver's status.
WAITS = {"_local_scalar_dense", "equal", "allclose", "nonzero", "bincount", "repeat_interleave",
         "_unique2", "masked_select", "_linalg_check_errors", "_linalg_eigh",
         "_linalg_svd"}  # fmt: skip
NO_KERNEL = {"empty", "empty_like", "empty_strided", "new_empty", "_unsafe_view",
             "_local_scalar_dense", "_linalg_check_errors"}  # fmt: skip
NOT_ON_APPLE = {"_linalg_eigh", "_linalg_svd", "linalg_qr", "logspace", "special_ndtri"}


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        with torch.inference_mode(host.is_inference()):
            self = torch.Tensor._make_wrapper_subclass(
                cls, host.shape, host.stride(), host.storage_offset(), dtype=host.dtype, device=SIM
            )
        self.host = host
        return self

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        raise RuntimeError(f"{op} on a sim tensor outside `with Simulated()`")

    def follow_host(self):
        layout = self.host.shape, self.host.stride(), self.host.storage_offset()
        if layout != (self.shape, self.stride(), self.storage_offset()):
            with torch._C._DisableTorchDispatch(), torch._C._PreserveDispatchKeyGuard():
                torch._C._set_meta_in_tls_dispatch_include(True)
                self.as_strided_(*layout)

    def tolist(self):
        return self.cpu().tolist()

    def __repr__(self):
        return f"OnDevice({self.host})"


class Simulated(TorchDispatchMode):
    """Like CUDA, it obeys `set_float32_matmul_precision` and `use_deterministic_algorithms`.

    `float64=False` is Apple's MPS, which also lacks the operations in `NOT_ON_APPLE`.
    """

    def __init__(self, float64=True):
        super().__init__()
        self.float64 = float64
        self.dispatches, self.kernels, self.syncs = Counter(), Counter(), Counter()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, op.overloadpacket.__name__
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        there = [x for x in tensors if isinstance(x, OnDevice)]
        devices = [x.type for x in (*args, kwargs.get("device")) if isinstance(x, torch.device)]
        if not there and "sim" not in devices:
            return op(*args, **kwargs)
        if op.has_kernel_for_dispatch_key("CompositeImplicitAutograd"):  # under inference mode
            with self:
                return op._op_dk(torch._C.DispatchKey.CompositeImplicitAutograd, *args, **kwargs)
        stays = (kwargs.get("device") or SIM).type == "sim"
        self._check(op, name, args, kwargs, tensors)
        self._count(op, name, args, tensors, there, stays)

        plain, named = tree_map(_on_host, (list(args), kwargs))
        if name in PRODUCTS and torch.backends.cuda.matmul.fp32_precision == "tf32":
            left, right = plain[(factors := slice(PRODUCTS[name], PRODUCTS[name] + 2))]
            if left.shape[-2] > 1 and right.shape[-1] > 1:  # products with a vector are spared
                plain[factors] = _ten_bits(left), _ten_bits(right)
        result = op(*plain, **named)
        for x in there if op._schema.is_mutable else ():  # squeeze_ and out= may change a shape
            x.follow_host()
        given = {id(_on_host(x)): x for x in tensors} if op._schema.is_mutable else {}

        def back(x):
            if not isinstance(x, torch.Tensor) or not stays:
                return x
            if x.dtype == torch.float64 and not self.float64:
                raise TypeError(f"{op}: this device has no float64")
            return given[id(x)] if id(x) in given else OnDevice(x)

        return tree_map(back, result)

    def _check(self, op, name, args, kwargs, tensors):
        if name in INDEXING:  # indices may be on the CPU, but a CPU tensor takes no others
            if not isinstance(args[0], OnDevice):
                raise RuntimeError(f"{op}: a CPU tensor is indexed by, or given, a sim tensor")
            tensors = [x for x in args[2:3] if isinstance(x, torch.Tensor)]
        written = [kwargs.get("out"), args[0] if name.endswith("_") else None]
        for x in () if name in COPIES else tensors:
            if not isinstance(x, OnDevice) and (x.ndim or any(x is w for w in written)):
                raise RuntimeError(f"{op}: found at least two devices, sim and cpu")
        if kwargs.get("generator") is not None:
            raise RuntimeError(f"{op}: a CPU generator cannot fill a sim tensor")
        with_indices = name in ("median", "nanmedian", "kthvalue") and len(args) > 1
        summing = name == "cumsum" and args[0].is_floating_point()  # in torch 2.5
        if (with_indices or summing) and torch.are_deterministic_algorithms_enabled():
            raise RuntimeError(f"{op} has no deterministic implementation")
        if name in NOT_ON_APPLE and not self.float64:
            raise NotImplementedError(f"{op} is not implemented for this device")

    def _count(self, op, name, args, tensors, there, stays):
        line = _line()
        self.dispatches[str(op), line] += 1
        if not op.is_view and name not in NO_KERNEL:
            self.kernels[line] += 1
        waits = name in WAITS
        if name in COPIES:  # a blocking copy waits in either direction
            waits = not stays or len(there) < len(tensors)
            waits &= name == "_to_copy" or args[1].ndim > 0 or isinstance(args[1], OnDevice)
        if name in INDEXING:
            masked = any(x is not None and x.dtype == torch.bool for x in args[1])
            number = len(args) > 2 and args[2].ndim == 0  # x[mask] = 0 fills; x[rows] = 0 uploads
            waits = masked != number
        if waits:
            self.syncs[line] += 1


def _on_host(x):
    if isinstance(x, torch.device):
        return torch.device("cpu")
    return x.host if isinstance(x, OnDevice) else x


def _ten_bits(x):
    if x.dtype != torch.float32:
        return x
    return ((x.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


def _line():
    frame = sys._getframe()
    while frame and "/torch_rcs/" not in frame.f_code.co_filename:
        frame = frame.f_back
    return frame and f"{frame.f_code.co_filename.split('/torch_rcs/')[-1]}:{frame.f_lineno}"

"""A pretend accelerator, which computes on the CPU and refuses what a GPU would refuse.

Torch cannot forget a kind of device, so only a process of its own may call ``install``.
"""

from functools import partial

import torch
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map_only

NAME = "pretend"
IS_SUPPORTED = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
# Without it the device stands for Apple's GPU, which has no CSR tensors either.
has_double = True

_DOUBLES = torch.float64, torch.complex128
_COPIES = {"copy_", "_to_copy"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_TAKE_CPU_SCALARS = {*_INDEXING, "fill_", "masked_fill", "masked_fill_", "floor_divide"}
_PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "addmv", "baddbmm"}
_FACTORIES = (
    *("empty", "empty_strided", "zeros", "ones", "full", "eye", "arange", "linspace"),
    *("scalar_tensor", "rand", "randn", "randint", "randperm", "tril_indices", "triu_indices"),
    "_to_copy",
)
_KERNELS = torch.library.Library("aten", "IMPL")


class DeviceTensor(torch.Tensor):
    """Says that it is on the device, and keeps its values in the CPU tensor ``host``."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        if host.dtype in _DOUBLES and not has_double:
            raise TypeError(f"The device has no {host.dtype}.")
        if host.layout == torch.sparse_csr and not has_double:
            raise NotImplementedError("The device has no CSR tensors.")
        form = {"dtype": host.dtype, "device": f"{NAME}:0"}
        if host.layout == torch.strided:
            form |= {"strides": host.stride(), "storage_offset": host.storage_offset()}
        else:
            form |= {"dispatch_layout": True}
        tensor = torch.Tensor._make_wrapper_subclass(cls, host.shape, **form)
        torch._C._set_conj(tensor, host.is_conj())
        torch._C._set_neg(tensor, host.is_neg())
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        if operator is torch.ops.prim.layout.default:
            return args[0].host.layout
        # In inference mode, operators such as matmul and to arrive whole.
        if torch.is_inference_mode_enabled():
            result = operator.decompose(*args, **kwargs or {})
            if result is not NotImplemented:
                return result
        if operator.is_view:
            # A view is an inference tensor only if its base is one.
            with torch.inference_mode(args[0].is_inference()):
                return _run(operator, *args, **kwargs or {})
        return _run(operator, *args, **kwargs or {})

    @property
    def data(self):
        return torch.Tensor.data.__get__(self)

    @data.setter
    def data(self, values):
        torch.Tensor.data.__set__(self, values)
        self.host = values.host

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("NumPy cannot read the device's memory.")
        return self.detach().cpu().numpy(force=True)

    def tolist(self):
        return self.detach().cpu().tolist()

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def __repr__(self):
        return f"DeviceTensor({self.host})"

    def __format__(self, spec):
        return format(self.host.detach(), spec)


def _run(operator, /, *args, **kwargs):
    tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
    target = kwargs.get("device")
    ends_on_device = target is None or target.type == NAME
    _check(operator, args, kwargs, tensors)
    host_args, host_kwargs = tree_map_only(DeviceTensor, lambda each: each.host, (args, kwargs))
    if target is not None:
        host_kwargs["device"] = torch.device("cpu")
    result = operator(*host_args, **host_kwargs)
    if not ends_on_device:
        return result
    changed = {}
    if operator._schema.is_mutable:
        changed = {id(getattr(each, "host", each)): each for each in tensors}

    def on_device(host):
        if (tensor := changed.get(id(host))) is None:
            return DeviceTensor(host)
        if (tensor.shape, tensor.stride()) != (host.shape, host.stride()):
            # An operator such as squeeze_ has changed the shape in place.
            tensor.data = DeviceTensor(host)
        return tensor

    return tree_map_only(torch.Tensor, on_device, result)


def _check(operator, args, kwargs, tensors):
    name = operator.overloadpacket.__name__
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{name} got the CPU's generator for a tensor on the device.")
    if name in _PRODUCTS and not (args[0].is_floating_point() or args[0].is_complex()):
        raise RuntimeError(f"{name} is not implemented for {args[0].dtype} on the device.")
    if name in _COPIES:
        dtype = args[0].dtype if name == "copy_" else kwargs.get("dtype")
        if dtype in _DOUBLES and not has_double:
            raise TypeError(f"The device cannot convert to {dtype}.")
        return
    if name in _INDEXING:
        # Indices may be on the CPU, but a tensor there takes none from the device.
        tensors = [args[0], *args[2:3]]
    takes_scalars = name in _TAKE_CPU_SCALARS or torch.Tag.pointwise in operator.tags
    written = args[0] if operator._schema.is_mutable else None
    for each in tensors:
        if each.is_cpu and (each.dim() or not takes_scalars or each is written):
            raise RuntimeError(f"{name} got tensors on both the CPU and the device.")


def install(with_double):
    """Register the device with torch, for the rest of this process."""
    global has_double
    has_double = with_double
    backend_registration._setup_privateuseone_for_python_backend(NAME)
    getattr(torch, NAME).get_amp_supported_dtype = lambda: [torch.float16]
    for name in _FACTORIES:
        packet = getattr(torch.ops.aten, name)
        for operator in (getattr(packet, overload) for overload in packet.overloads()):
            if any(argument.name == "device" for argument in operator._schema.arguments):
                _KERNELS.impl(operator, partial(_run, operator), "PrivateUse1")
    for key in ("SparsePrivateUse1", "SparseCsrPrivateUse1"):
        _KERNELS.impl("_to_copy", partial(_run, torch.ops.aten._to_copy.default), key)
    # Autograd's zeros have no memory, which a tensor that is wrapped must have.
    _KERNELS.impl(
        "_efficientzerotensor", partial(_run, torch.ops.aten.zeros.default), "PrivateUse1"
    )
    return torch.device(NAME, 0)

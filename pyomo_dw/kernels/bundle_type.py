"""Teaches numba to read a `Bundle` through its one pointer."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any, cast

import numba
from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate

from pyomo_dw.kernels.bundle import Bundle


class _BundleType(types.Type):
    def __init__(self, name: str, members: dict[str, Any]) -> None:
        self.members = members
        super().__init__(name)

    @property
    def key(self) -> Any:
        return self.name, tuple(self.members.items())


@extending.typeof_impl.register(Bundle)
def _type_of(bundle: Any, context: Any) -> _BundleType:
    kind = type(bundle)
    if "_numba_type_" not in vars(kind):  # where numba looks first from then on
        members = {name: numba.typeof(value) for name, value in bundle.contents().items()}
        kind._numba_type_ = _BundleType(kind.__name__, members)
    return kind._numba_type_


@extending.register_model(_BundleType)
class _Pointer(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _BundleType) -> None:
        super().__init__(manager, kind, cgutils.intp_t.as_pointer())


@extending.unbox(_BundleType)
def _unbox(kind: _BundleType, bundle: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(bundle, "address")
    word = c.unbox(types.intp, address)
    c.pyapi.decref(address)
    pointer = c.builder.inttoptr(word.value, cgutils.intp_t.as_pointer())
    return extending.NativeValue(pointer, is_error=word.is_error)


@extending.infer_getattr
class _Members(AttributeTemplate):
    key = _BundleType

    def generic_resolve(self, kind: _BundleType, name: str) -> Any:  # type: ignore[override]
        return kind.members.get(name)


@extending.lower_getattr_generic(_BundleType)
def _member(context: Any, builder: Any, kind: _BundleType, table: Any, name: str) -> Any:
    def words(first: int) -> Iterator[Any]:
        for k in itertools.count(first):
            word = builder.load(builder.gep(table, [cgutils.intp_t(k)]))
            word.set_metadata("invariant.load", builder.module.add_metadata([]))
            yield word

    earlier = itertools.takewhile(lambda other: other != name, kind.members)
    offset = sum(_width(kind.members[other]) for other in earlier)
    return _read(context, builder, kind.members[name], words(offset))


def _width(kind: Any) -> int:
    if isinstance(kind, types.BaseTuple):
        return sum(map(_width, cast(Any, kind)))
    return 1 + kind.ndim if isinstance(kind, types.Array) else 1


def _read(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    if isinstance(kind, types.BaseTuple):
        items = [_read(context, builder, k, words) for k in cast(Any, kind)]
        return context.make_tuple(builder, kind, items)
    if not isinstance(kind, types.Array):
        return builder.inttoptr(next(words), context.get_value_type(kind))
    array = context.make_array(kind)(context, builder)
    data = builder.inttoptr(next(words), array.data.type)
    shape = [next(words) for _ in range(kind.ndim)]
    strides = [cgutils.intp_t(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for extent in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], extent))
    layout = {"shape": shape, "strides": strides, "itemsize": strides[-1]}
    context.populate_array(array, data=data, meminfo=None, **layout)
    return array._getvalue()


def _bundle_at(typing: Any, example: Any, address: Any) -> Any:
    """In compiled code: the bundle with this address, which is of the same class as `example`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[1], cgutils.intp_t.as_pointer())

    return example(example, types.intp), generate


bundle_at: Any = extending.intrinsic(_bundle_at)

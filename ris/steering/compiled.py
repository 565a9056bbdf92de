"""Teaches numba the steered generator, and makes many runs of a compiled simulator in one call.

numba compiles a function again for each type of argument. So the user's unchanged code, with its compiled helpers, is
compiled once more with the methods below, which read their standard normals from a `Tape`. Within a site's room they
read the feed's z, and count for themselves. Beyond the room they call back for some fresh normals at a time, and where
there is no feed to read they call back for each.

Python's own work for a run would take longer than the run, so `drive` also compiles the loop over the runs.
"""

# mypy: disable-error-code="misc, no-untyped-def, no-untyped-call, untyped-decorator"

import ctypes
import inspect
from collections import Counter
from collections.abc import Callable
from typing import Any
from weakref import WeakSet

import numba
import numpy as np
from llvmlite import ir
from numba import typeof, types
from numba.core import cgutils, errors, event
from numba.core.errors import NumbaError
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    intrinsic,
    lower_cast,
    models,
    overload,
    overload_method,
    register_jitable,
    register_model,
    typeof_impl,
    unbox,
)
from scipy.special import cython_special

from ris.core.protocols import Floats, Ints
from ris.steering import singles, variates
from ris.steering.feed import Feed
from ris.steering.layout import Site, Supply
from ris.steering.meter import Overrun, count_step, paused
from ris.steering.picks import WORD
from ris.steering.variates import ARRAYS_ONLY, HELPERS, VARIATES

# The words of the header: the addresses of the run's z, of its counts and of the tape, and the size of a refill.
HEADER = ROW, COUNTS, TAPE, CHUNK = range(4)
START, LENGTH, SPARE = range(3)  # The words of a site: where its room lies in z, and the first of its fresh normals.
REFILL = 512  # A call back takes as long as so many variates.
SITE_WORDS = SPARE + REFILL

SITES: list[Site] = []  # of all the code that has been compiled in this process
_compiled: WeakSet[Any] = WeakSet()  # the simulators that have a driver
_undrivable: WeakSet[Any] = WeakSet()  # and those that can have none, since their results are not plain scores

OPTIONS = {"error_model": "numpy"}
INTEGER = ir.IntType(64)  # The tape's words have this type.
DOUBLE = ir.DoubleType()  # Its standard normals have this type.
SIGNATURE_ENDS = {"random": "dtype", "standard_normal": "dtype", "standard_gamma": "dtype"}
SIGNATURE_ENDS |= {"standard_exponential": "dtype, method"}
DEFAULTS = {"dtype": "np.float64", "method": "'zig'"}
METHODS = (VARIATES.keys() - ARRAYS_ONLY) | {"integers", "permutation", "shuffle"}


class Tape:
    """Serves the compiled code that one generator is passed to."""

    def __init__(self, supply: Supply) -> None:
        self._supply, self._feed = supply, supply if isinstance(supply, Feed) and supply.is_direct else None
        self._z = np.ascontiguousarray(self._feed.z, float) if self._feed else np.empty((1, 0))
        self._counts = np.zeros((len(self._z), 0), np.int64)
        self._spare = np.empty((0, REFILL))
        self._lay_out()

    def address(self) -> int:
        """That of the header, made ready for the present run. It is asked for at each call of compiled code."""
        if len(self._spare) != len(SITES):
            self._lay_out()
        call, header = self._feed.call if self._feed else 0, self._header
        header[ROW] = self._first_row + call * self._row_step
        header[COUNTS] = self._first_counts + call * self._counts_step
        return self._address

    def steps(self) -> tuple[Ints, Ints]:
        """The header, and what its two addresses grow by from one run to the next."""
        self.address()
        return np.asarray(self._header), np.array([self._row_step, self._counts_step])

    def refill(self, number: int) -> None:
        """Give a site fresh standard normals."""
        count_step()
        if not self._feed:
            self._spare[number, 0] = self._supply(SITES[number], ())
            return
        if (call := (self._header[COUNTS] - self._first_counts) // self._counts_step) != self._feed.call:
            self._feed.start(call)
        self._spare[number] = self._feed.beyond(SITES[number], self._counts[call, number], REFILL)

    def _lay_out(self) -> None:
        """Make room for all the sites. What has been counted and drawn so far is kept."""
        counts = np.zeros((len(self._z), len(SITES)), np.int64)
        words = np.zeros(len(HEADER) + len(SITES) * SITE_WORDS, np.int64)
        sites, known = words[len(HEADER) :].reshape(len(SITES), SITE_WORDS), len(self._spare)
        spare = sites[:, SPARE:].view(float)
        counts[:, :known], spare[:known] = self._counts, self._spare
        words[TAPE], words[CHUNK] = id(self), REFILL if self._feed else 1
        if feed := self._feed:
            for number, site in enumerate(SITES):
                part, feed.compiled[site] = feed.layout.slices.get(site, slice(0, 0)), counts[:, number]
                sites[number, START], sites[number, LENGTH] = part.start, part.stop - part.start
        self._counts, self._spare, self._header, self._address = counts, spare, words.data, words.ctypes.data
        self._first_row, self._row_step = self._z.ctypes.data, self._z[0].nbytes
        self._first_counts, self._counts_step = counts.ctypes.data, counts[0].nbytes


class GeneratorType(types.Type):
    """The generator. Its value is the address of its tape's header."""


class CallType(types.Type):
    """The generator at one call of a method. Its value also has the number of the site."""

    def __init__(self, method: str) -> None:
        super().__init__(f"rng.{method}")
        self.method = method


GENERATOR = GeneratorType("steered rng")


def type_of(rng: Any) -> Any:
    """That of a steered generator, which is also given its tape."""
    if type(rng) not in typeof_impl.registry:
        typeof_impl.register(type(rng), lambda rng, context: type_of(rng))
    if rng.is_lenient:
        return typeof(np.random.default_rng(0))
    if "tape" not in vars(rng):  # a feed may serve several generators, and must count for them all
        owner = rng.supply if isinstance(rng.supply, Feed) else rng
        vars(rng)["tape"] = vars(owner)["tape"] = vars(owner).get("tape") or Tape(rng.supply)
    return GENERATOR


@register_model(GeneratorType)
@register_model(CallType)
class _Model(models.StructModel):
    def __init__(self, manager, kind):
        super().__init__(manager, kind, [("header", types.int64), ("site", types.int64)])


def _call(context, builder, function, *arguments):
    """Call a Python function that lives for ever.

    Its address also keeps the code out of numba's cache on disk, as it must: sites are numbered anew in each process.
    """
    address = context.add_dynamic_addr(builder, id(function), info=function.__name__)
    return context.get_python_api(builder).call_function_objargs(address, arguments)


def _address_of(rng: Any) -> int:
    return rng.tape.address()


@unbox(GeneratorType)
def _unbox(kind, value, c):
    header = cgutils.alloca_once(c.builder, INTEGER)
    address = _call(c.context, c.builder, _address_of, value)
    with cgutils.if_likely(c.builder, cgutils.is_not_null(c.builder, address)):
        c.builder.store(c.pyapi.long_as_longlong(address), header)
        c.pyapi.decref(address)
    rng = cgutils.make_anonymous_struct(c.builder, [c.builder.load(header), INTEGER(0)])
    return NativeValue(rng, is_error=cgutils.is_null(c.builder, address))


@infer_getattr
class _Methods(AttributeTemplate):
    key = GeneratorType

    def generic_resolve(self, kind, name):
        if name not in METHODS:
            raise errors.TypingError(f"rng.{name} cannot be steered in compiled code")
        return self.context.resolve_getattr(CallType(name), name)


@lower_cast(GeneratorType, CallType)
def _at_site(context, builder, source, kind, value):
    """numba makes this cast once for each place in the code that names a method."""
    place = getattr(errors, "loc_info", {}).get("loc")
    file, line = getattr(place, "filename", "compiled code"), getattr(place, "line", 0)
    earlier = vars(builder).setdefault("calls_of_rng", Counter())
    earlier[line] += 1
    site = Site(kind.method, file, line, -2 * earlier[line])
    number = SITES.index(site) if site in SITES else len(SITES)
    SITES[number : number + 1] = [site]
    return builder.insert_value(value, INTEGER(number), 1)


@intrinsic
def _normal(typing, call):
    """The next standard normal of the call's site."""

    def generate(context, builder, signature, arguments):
        def at(address, index, kind=INTEGER):
            return builder.gep(builder.inttoptr(address, kind.as_pointer()), [index])

        header, site = (builder.extract_value(arguments[0], member) for member in range(2))
        row, counts, tape, chunk = (builder.load(at(header, INTEGER(word))) for word in (ROW, COUNTS, TAPE, CHUNK))
        words = builder.ptrtoint(
            at(header, builder.add(INTEGER(len(HEADER)), builder.mul(site, INTEGER(SITE_WORDS)))), INTEGER
        )
        start, length = (builder.load(at(words, INTEGER(word))) for word in (START, LENGTH))
        taken, z = builder.load(at(counts, site)), cgutils.alloca_once(builder, DOUBLE)
        with builder.if_else(builder.icmp_signed("<", taken, length), likely=True) as (within, beyond):
            with within:
                builder.store(builder.load(at(row, builder.add(start, taken), DOUBLE)), z)
            with beyond:
                place = builder.srem(builder.sub(taken, length), chunk)
                with builder.if_then(cgutils.is_null(builder, place)):
                    _refill(context, builder, tape, site)
                builder.store(builder.load(at(words, builder.add(INTEGER(SPARE), place), DOUBLE)), z)
        builder.store(builder.add(taken, INTEGER(1)), at(counts, site))
        return builder.load(z)

    return types.float64(call), generate


def _refill(context, builder, tape, site):
    """Call `Tape.refill`. What it raises goes up through the compiled code, which is how an endless run is ended."""
    python = context.get_python_api(builder)
    lock = python.gil_ensure()
    number = python.long_from_longlong(site)
    result = _call(context, builder, Tape.refill, builder.inttoptr(tape, python.pyobj), number)
    python.decref(number)
    python.decref(result)
    python.gil_release(lock)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, result)):
        context.call_conv.return_exc(builder)


class _Unmetered(event.Listener):
    """The compiler is not the sampler, and would be slow under the meter."""

    def __init__(self) -> None:
        self._pauses: list[Any] = []

    def on_start(self, event):
        self._pauses.append(pause := paused())
        pause.__enter__()

    def on_end(self, event):
        if self._pauses:
            self._pauses.pop().__exit__(None, None, None)


def _teach_special(function: Any) -> None:
    """Let compiled code call the version for doubles of one of SciPy's special functions."""
    name_of, address_of = (getattr(ctypes.PyDLL(None), f"PyCapsule_Get{what}") for what in ("Name", "Pointer"))
    name_of.restype, address_of.restype = ctypes.c_char_p, ctypes.c_void_p
    for key, capsule in cython_special.__pyx_capi__.items():
        signature = name_of(ctypes.py_object(capsule))
        *parameters, _ = signature.decode().partition("(")[2].split(", ")
        if key.removeprefix("__pyx_fuse_").lstrip("_01") == function.__name__ and set(parameters) == {"double"}:
            prototype = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_double] * len(parameters), ctypes.c_int)
            pointer = prototype(address_of(ctypes.py_object(capsule), signature))
    overload(function, jit_options=OPTIONS)(lambda *x: lambda *x: pointer(*(x + (0,))))  # noqa: RUF005


def _teach_variate(name: str) -> None:
    """numba reads a method's parameters from its source, so that is written out for each law."""
    law, normals, parameters = VARIATES[name]
    options = SIGNATURE_ENDS.get(name, "").replace(",", "").split()
    named = [key if default is inspect.Parameter.empty else f"{key}={default}" for key, default in parameters.items()]
    signature = ", ".join(["rng", *named, "size=None", *(f"{key}={DEFAULTS[key]}" for key in options)])
    variate = f"law(singles, {', '.join(['_normal(rng)'] * normals + [f'float({key})' for key in parameters])})"
    kind = "np.int64" if name in variates.COUNTS else "np.float64"
    if "dtype" in options:
        kind, variate = "dtype", f"_below_one({variate}, dtype)" if name == "random" else f"dtype({variate})"
    source = f"""
def method({signature}):
    def single({signature}):
        return {variate}

    def several({signature}):
        x = np.empty(size, {kind})
        flat = x.reshape(-1)
        for at in range(len(flat)):
            flat[at] = {variate}
        return x

    return single if _is_none(size) else several
"""
    exec(source, names := globals() | {"law": law})
    overload_method(CallType, name, jit_options=OPTIONS)(names["method"])


def _is_none(size: Any) -> bool:
    return size is None or isinstance(size, types.NoneType) or getattr(size, "value", 0) is None


@register_jitable(**OPTIONS)
def _below_one(u, dtype):
    return dtype(min(max(u, np.finfo(dtype).tiny), 1.0 - np.float64(np.finfo(dtype).epsneg)))


@register_jitable(**OPTIONS)
def _integer(rng, low, high, endpoint):
    """As `ris.steering.picks.integers`."""
    word, first = np.uint64(WORD), np.uint64(low)
    most = np.uint64(high) - first - np.uint64(not endpoint)
    u = singles.uniform(_normal(rng)) * (most + 1.0)
    if most < word:
        return first + np.uint64(u)
    start = min(np.uint64(u / WORD), most // word) * word
    return first + start + np.uint64(singles.uniform(_normal(rng)) * min(most - start + 1.0, WORD))


@overload_method(CallType, "integers", jit_options=OPTIONS)
def _integers(rng, low, high, size=None, dtype=np.int64, endpoint=False):  # noqa: PLR0917
    def single(rng, low, high, size=None, dtype=np.int64, endpoint=False):  # noqa: PLR0917
        if low > high or (low == high and not endpoint):
            raise ValueError("low is greater than high in given interval")
        return dtype(_integer(rng, low, high, endpoint))

    def several(rng, low, high, size=None, dtype=np.int64, endpoint=False):  # noqa: PLR0917
        x = np.empty(size, dtype)
        flat = x.reshape(-1)
        for at in range(len(flat)):
            flat[at] = rng.integers(low, high, None, dtype, endpoint)
        return x

    return single if _is_none(size) else several


@overload_method(CallType, "shuffle", jit_options=OPTIONS)
def _shuffle(rng, x, axis=0):
    def shuffle(rng, x, axis=0):
        items = x if axis == 0 and x.ndim == 1 else np.swapaxes(x, 0, axis)
        keys, before = np.empty(len(items)), items.copy()
        for at in range(len(keys)):
            keys[at] = _normal(rng)
        for at, source in enumerate(keys.argsort()):
            _put(items, at, before[source])

    return shuffle


def _put(items, at, item):
    """``items[at] = item``. For a row, numba would take seconds to compile its message about unequal shapes."""


@overload(_put)
def _put_item(items, at, item):
    def put_number(items, at, item):
        items[at] = item

    def put_row(items, at, item):
        for place in np.ndindex(item.shape):
            items[at][place] = item[place]

    return put_number if items.ndim == 1 else put_row


@overload_method(CallType, "permutation", jit_options=OPTIONS)
def _permutation(rng, x, axis=0):
    items_of = register_jitable((lambda x: np.arange(x)) if isinstance(x, types.Integer) else lambda x: x.copy())

    def permutation(rng, x, axis=0):
        items = items_of(x)
        rng.shuffle(items, axis)
        return items

    return permutation


for _function in (*singles.FUNCTIONS, *HELPERS, *(variate.law for variate in VARIATES.values())):
    register_jitable(**OPTIONS)(_function)
for _function in singles.SPECIAL:
    _teach_special(_function)
for _name in VARIATES.keys() - ARRAYS_ONLY:
    _teach_variate(_name)
event.register("numba:compiler_lock", _Unmetered())


def drive(simulate: Any, vectorized: bool, rng: Any, scores: Floats) -> bool:
    """Write the score of each call of the generator's feed. False if some run failed, or if it cannot be done."""
    if simulate in _undrivable:
        return False
    type_of(rng)
    run = _first_of_one if vectorized else _one
    try:
        if simulate not in _compiled:  # The tape is laid out for the sites that are known, so no run may come first.
            _drive(run, simulate, rng, *rng.tape.steps(), scores[:0])
            _compiled.add(simulate)
        _drive(run, simulate, rng, *rng.tape.steps(), scores)
    except (Exception, Overrun) as error:
        if isinstance(error, NumbaError):
            _undrivable.add(simulate)
        return False
    return True


@numba.njit
def _one(simulate: Any, rng: Any) -> Any:
    return simulate(rng)


@numba.njit
def _first_of_one(simulate: Any, rng: Any) -> Any:
    if len(scores := simulate(1, rng)) != 1:
        raise ValueError
    return scores[0]


@numba.njit
def _drive(run: Callable[..., float], simulate: Any, rng: Any, header: Ints, steps: Ints, scores: Floats) -> None:  # noqa: PLR0917
    for call in range(len(scores)):
        scores[call] = run(simulate, rng)
        header[ROW] += steps[0]
        header[COUNTS] += steps[1]

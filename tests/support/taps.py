"""The installed library's C API through ctypes. Constants come from the installed header."""

import ctypes as c
import json
import re
import select
import time
from types import SimpleNamespace

from . import PREFIX

lib = c.CDLL(str(PREFIX / "lib/libtaps.so"), use_errno=True)
HEADER = (PREFIX / "include/taps.h").read_text()
T = SimpleNamespace(
    **{n: int(v) for n, v in re.findall(r"#define TAPS_(?:ERROR_)?(\w+) (-?\d+)\n", HEADER)}
)

P = c.c_void_p
for result, name, parameters in re.findall(r"\n([\w ]+?[ *])(taps_\w+)\(([^)]*)\);", HEADER):

    def ctype(text):
        if "*" in text or "_fx" in text:
            return P
        return c.c_uint64 if re.search("uint64_t|size_t", text) else c.c_int

    function = getattr(lib, name)
    function.argtypes = [ctype(p) for p in parameters.split(",") if p != "void"]
    function.restype = c.c_char_p if "const char" in result else ctype(result)

CALLBACKS = re.findall(r"_(?:fx|t) on_(\w+);", HEADER)


class Ops(c.Structure):
    _fields_ = [
        *[("userData", P), ("status", c.c_int), ("stream_id", c.c_int), ("ctx", P), ("flow", P)],
        *[(name, P) for name in CALLBACKS],
        ("reserved", P * 7),
    ]


class Value(c.Union):
    _fields_ = [("integer", c.c_int), ("string", c.c_char_p), ("real", c.c_float)]


class Tlv(c.Structure):
    _fields_ = [("tag", c.c_int), ("type", c.c_int), ("value", Value)]


def tlvs(tags):
    array = (Tlv * len(tags))()
    for tlv, (name, value) in zip(array, tags.items(), strict=True):
        tlv.tag = getattr(T, "TAG_" + name.upper())
        if isinstance(value, str):
            tlv.type, tlv.value.string = T.TYPE_STRING, value.encode()
        elif isinstance(value, float):
            tlv.type, tlv.value.real = T.TYPE_FLOAT, value
        else:
            tlv.type, tlv.value.integer = T.TYPE_INTEGER, value
    return array


class TapsError(Exception):
    def __init__(self, code, message):
        super().__init__(f"[{code}] {message}")
        self.code, self.message = code, message


class Flow:
    """Records its events, and reads all that arrives unless it is paused."""

    def __init__(self, context, handle):
        self.context, self.handle = context, handle
        self.events, self.messages, self.accepted, self.soft_errors = [], [], [], []
        self.status = self.cause = self.explanation = None
        self.started = self.elapsed = None
        self.final = self.echo = False
        self.last = {}
        self.questions, self.tags, self.advice, self.signals = [], [], [], []
        context.flows[handle] = self

    def call(self, name, *arguments):
        self.context.check(getattr(lib, "taps_" + name)(self.context.ctx, self.handle, *arguments))
        return self

    def callbacks(self, without=(), extra=()):
        ops = Ops(userData=self.handle)
        for name in {*Context.USUAL, *extra} - set(without):
            setattr(ops, name, self.context.thunk(name))
        return self.call("set_operations", c.byref(ops))

    def pause(self):
        return self.callbacks(without=["readable"])

    def set(self, properties):
        text = properties if isinstance(properties, str | bytes) else json.dumps(properties)
        return self.call("set_property", text.encode() if isinstance(text, str) else text)

    def identity(self, source, kind=3):
        return self.call("secure_identity", source.encode(), kind)

    def ask(self, trust=False, identity=False):
        def record(_, question, *texts):
            self.questions.append((question, *(text and text.decode() for text in texts)))

        kinds = [c.CFUNCTYPE(None, P, c.c_uint64, *[c.c_char_p] * n) for n in (2, 1)]
        self.askers = [kind(record) for kind in kinds]
        wanted = zip(self.askers, (trust, identity), strict=True)
        return self.call("set_security_callbacks", *(f if on else None for f, on in wanted))

    def question(self):
        self.context.until(lambda: self.questions)
        return self.questions.pop(0)

    def raw(self, name):
        buffer, size = c.create_string_buffer(1 << 21), c.c_size_t(1 << 21)
        self.call("get_property", name.encode(), buffer, c.byref(size))
        return buffer[: size.value]

    def all(self):
        return json.loads(self.raw("*")[:-1])

    def __getitem__(self, name):
        return self.all()[name]

    def open(self, host, port, **tags):
        self.started = time.monotonic()
        return self.call("open", host.encode(), port, tlvs(tags), len(tags))

    def listen(self, port=0, **tags):
        return self.call("accept", port, tlvs(tags), len(tags))

    def write(self, data, **tags):
        return self.call("write", data, len(data), tlvs(tags), len(tags))

    def read(self, size=1 << 20, **tags):
        """Returns the data, and the values of the tags."""
        length, array = c.c_uint32(), tlvs(tags)
        self.call("read", self.context.buffer, size, c.byref(length), array, len(tags))
        values = {
            name: tlv.value.string if tlv.type == T.TYPE_STRING else tlv.value.integer
            for name, tlv in zip(tags, array, strict=True)
        }
        return c.string_at(self.context.buffer, length.value), values

    def clone(self, properties=None):
        text = json.dumps(properties).encode() if properties else None
        if not (handle := lib.taps_clone(self.context.ctx, self.handle, text)):
            self.context.check(-1)
        clone = Flow(self.context, handle)
        clone.echo = self.echo
        return clone

    def group(self):
        handles, count = (P * 2000)(), c.c_size_t(2000)
        self.call("get_group", handles, c.byref(count))
        return [self.context.flows.get(handle) for handle in handles[: count.value]]

    def add(self, side, endpoint):
        return self.call("add_endpoint", side, endpoint.encode())

    def remove(self, side, endpoint):
        return self.call("remove_endpoint", side, endpoint.encode())

    def close(self):
        return self.call("close")

    @property
    def data(self):
        return b"".join(self.messages)

    @property
    def effects(self):
        """What policy did, a line each."""
        explanation = self.explanation or self["explanation"]
        return "\n".join(f"{note['rule']} {note['effect']}" for note in explanation["policy"])

    @property
    def stream_id(self):
        return self.last.get("quic.streamId")

    @property
    def peer_code(self):
        return self.last.get("quic.peerErrorCode")

    def note_facts(self):
        """Keeps those that a test may want after the flow has gone."""
        buffer = c.create_string_buffer(2048)
        for name in ("quic.streamId", "quic.peerErrorCode", "quic.peerErrorReason"):
            arguments = name.encode(), T.TYPE_STRING, buffer, c.byref(c.c_size_t(len(buffer)))
            if not lib.taps_get_property_as(self.context.ctx, self.handle, *arguments):
                text = buffer.value.decode()
                self.last[name] = text if name.endswith("Reason") else int(text)

    @property
    def closed(self):
        return "close" in self.events

    def settled(self):
        self.context.until(lambda: self.events)
        return self

    def connected(self):
        assert self.settled().events[0] == "connected", self.cause
        return self

    def ended(self):
        self.context.until(lambda: self.closed)
        return self

    def receive(self, size):
        self.context.until(lambda: sum(map(len, self.messages)) >= size or self.closed)
        return self.data

    def next_accepted(self, count=1):
        self.context.until(lambda: len(self.accepted) >= count)
        return self.accepted[count - 1]

    def on(self, name, ops, argument, second):
        cause = lib.taps_last_error(self.context.ctx).decode() if ops.status else None
        if name in ("connected", "soft_error", "close"):
            self.note_facts()
        if name == "readable":
            data, tags = self.read(final=0, stream_id=0, early_data=0, **self.context.read_tags)
            assert tags["stream_id"] == ops.stream_id
            self.final = bool(tags["final"])
            if not self.final:
                self.messages.append(data)
                self.tags.append(tags)
                if self.echo and self.can_send():
                    self.write(data, stream_id=ops.stream_id, text=tags.get("text", 0))
        elif name == "soft_error":
            self.soft_errors.append((ops.status, cause))
        elif name == "local_candidate":
            self.signals.append(argument.decode())
        elif name == "slowdown":
            self.advice.append((name, second, argument))
        elif name == "rate_hint":
            self.advice.append((name, argument, 0))
        elif name in ("sent", "expired", "send_failure"):
            self.events.append((name, argument))
        else:
            if not self.events and self.started:
                self.elapsed = time.monotonic() - self.started
                self.explanation = json.loads(self.raw("explanation")[:-1])
            self.events.append(name)
            self.status, self.cause = ops.status, cause

    def can_send(self):
        value, size = c.c_int64(), c.c_size_t(8)
        self.call("get_property", b"canSend", c.byref(value), c.byref(size))
        return value.value


class Context:
    USUAL = ["connected", "error", "readable", "aborted", "timeout", "close", "soft_error"]
    USUAL += ["network_status_changed", "local_candidate", "secured"]

    def __init__(self):
        self.ctx = lib.taps_init_ctx()
        self.flows, self.thunks, self.failures, self.read_tags = {}, {}, [], {}
        self.buffer = c.create_string_buffer(1 << 20)

    def check(self, code):
        if code:
            raise TapsError(code, lib.taps_last_error(self.ctx).decode())

    def guard(self, function):
        """Keeps a callback's exception, which ctypes would drop, for `until` to raise."""

        def guarded(*arguments):
            try:
                return function(*arguments) or 0
            except BaseException as failure:
                self.failures.append(failure)
                return 0

        return guarded

    def thunk(self, name):
        def callback(pointer, *arguments):
            ops = pointer.contents
            if ops.flow not in self.flows:
                parent, flow = self.flows[ops.userData], Flow(self, ops.flow)
                ops.userData, flow.echo = ops.flow, parent.echo
                parent.accepted.append(flow)
            self.flows[ops.flow].on(name, ops, *arguments)

        if name not in self.thunks:
            first = c.c_char_p if name == "local_candidate" else c.c_int
            kind = c.CFUNCTYPE(c.c_int, c.POINTER(Ops), first, c.c_int)
            self.thunks[name] = kind(self.guard(callback))
        return c.cast(self.thunks[name], P)

    def flow(self, *sets):
        flow = Flow(self, lib.taps_new_flow(self.ctx)).callbacks()
        for properties in sets:
            flow.set(properties)
        return flow

    def echo_server(self, *sets, port=0):
        listener = self.flow(*sets).listen(port)
        listener.echo = True
        return listener

    def until(self, condition, timeout=10):
        deadline = time.monotonic() + timeout
        while not condition():
            assert time.monotonic() < deadline, "timed out"
            select.select([lib.taps_get_backend_fd(self.ctx)], [], [], 0.01)
            self.once()

    def once(self):
        self.check(lib.taps_start_event_loop(self.ctx, T.RUN_NOWAIT))
        if self.failures:
            raise self.failures.pop()

    def run_for(self, seconds):
        end = time.monotonic() + seconds
        self.until(lambda: time.monotonic() >= end, seconds + 5)

    def wait(self, future):
        """Runs the loop while another thread or process works."""
        self.until(future.done, 100)
        return future.result()

    def answer(self, kind, question, answer):
        self.check(getattr(lib, "taps_answer_" + kind)(self.ctx, question, answer))

    def stats(self):
        text = P()
        self.check(lib.taps_get_stats(self.ctx, c.byref(text)))
        stats = json.loads(c.string_at(text))
        c.CDLL(None).free(text)
        return stats

    def free(self):
        lib.taps_free_ctx(self.ctx)
        self.ctx = None
        assert not self.failures

"""libtaps from Python, with ctypes: send.py HOST PORT TEXT. It exits with 0 once TEXT is delivered."""

import ctypes as c
import sys

taps = c.CDLL("libtaps.so.0")
taps.taps_init_ctx.restype = taps.taps_new_flow.restype = c.c_void_p
taps.taps_last_error.restype = c.c_char_p
Callback = c.CFUNCTYPE(c.c_int, c.c_void_p)


class Operations(c.Structure):
    """struct taps_flow_operations, with a name for the one callback that is used."""

    _fields_ = [
        ("user_data", c.c_void_p),
        ("status", c.c_int),
        ("stream_id", c.c_int),
        ("ctx_flow_and_on_connected", c.c_void_p * 3),
        ("on_error", Callback),
        ("others", c.c_void_p * 22),
    ]


def main(host: str, port: str, text: str) -> str | None:
    if not port.isdecimal() or int(port) > 65535:
        return f"{port} is not a port number"
    ctx = c.c_void_p(taps.taps_init_ctx())
    flow, data = c.c_void_p(taps.taps_new_flow(ctx)), text.encode()
    failures: list[str] = []

    def note_failure(_ops: int | None) -> int:
        failures.append(taps.taps_last_error(ctx).decode())
        return 0

    ops = Operations(on_error=Callback(note_failure))
    if (
        taps.taps_set_operations(ctx, flow, c.byref(ops))
        or taps.taps_open(ctx, flow, host.encode(), c.c_uint16(int(port)), None, 0)
        or taps.taps_write(ctx, flow, data, len(data), None, 0)
        or taps.taps_close(ctx, flow)
        or taps.taps_start_event_loop(ctx, 0)
    ):
        note_failure(None)
    taps.taps_free_ctx(ctx)
    return failures[0] if failures else None


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if len(sys.argv) == 4 else __doc__)

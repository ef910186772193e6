"""A name server that can be told to misbehave, as home routers do."""

import contextlib
import select
import socket
import struct
import threading

from .network import tcp_listener, udp

A, SRV, AAAA, HTTPS = 1, 33, 28, 65
FORMERR, SERVFAIL, NXDOMAIN, NOTIMP, REFUSED = 1, 2, 3, 4, 5
TRUNCATED = 0x200


def wire(name):
    return b"".join(bytes([len(part)]) + part.encode() for part in name.split(".") if part) + b"\0"


def address(text):
    if ":" in text:
        return AAAA, socket.inet_pton(socket.AF_INET6, text)
    return A, socket.inet_aton(text)


class Query:
    def __init__(self, data, zone, peer, is_tcp):
        end = data.index(b"\0", 12) + 5
        self.id, self.question, self.edns = data[:2], data[12:end], data[end:]
        self.peer, self.is_tcp, self.kind, labels = peer, is_tcp, data[end - 3], []
        rest = self.question
        while rest[0]:
            labels.append(rest[1 : 1 + rest[0]].decode().lower())
            rest = rest[1 + rest[0] :]
        self.name = ".".join(labels)
        known = [
            address(each) if isinstance(each, str) else each for each in zone.get(self.name, [])
        ]
        self.records = [data for kind, data in known if kind == self.kind]
        self.exists, self.delay = self.name in zone, 0

    def reply(self, flags=None, records=None, extra=b""):
        records = self.records if records is None else records
        flags = (0 if self.exists else NXDOMAIN) if flags is None else flags
        header = struct.pack("!5H", 0x8180 | flags, 1, len(records), 0, bool(extra))
        answers = (struct.pack("!3HIH", 0xC00C, self.kind, 1, 60, len(r)) + r for r in records)
        return self.id + header + self.question + b"".join(answers) + extra

    def error(self, code):
        return self.reply(code, [])


class NameServer:
    """`zone` maps names to addresses and (type, data) pairs. `behave` returns a query's reply, or None."""

    def __init__(self, zone, behave=Query.reply, at="127.0.0.53", has_tcp=True):
        self.zone, self.behave, self.asked, self.is_open = zone, behave, [], True
        self.sockets = [udp(at, 53), *([tcp_listener(at, 53)] if has_tcp else [])]
        self.thread = threading.Thread(target=self.run)

    def __enter__(self):
        self.thread.start()
        return self

    def __exit__(self, *_):
        self.is_open = False
        self.thread.join()
        for sock in self.sockets:
            sock.close()

    def run(self):
        while self.is_open:
            for sock in select.select(self.sockets, [], [], 0.02)[0]:
                with contextlib.suppress(OSError):
                    self.serve(sock)

    def serve(self, sock):
        if sock is self.sockets[0]:
            data, peer = sock.recvfrom(4096)
            query = Query(data, self.zone, peer, False)
            self.asked.append((query.name, query.kind))
            if reply := self.behave(query):
                threading.Timer(query.delay, self.send, (reply, peer)).start()
        elif sock.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN):
            self.sockets.append(sock.accept()[0])
        elif length := sock.recv(2):
            query = Query(sock.recv(int.from_bytes(length)), self.zone, None, True)
            if reply := self.behave(query):
                sock.sendall(len(reply).to_bytes(2) + reply)
        else:
            self.sockets.remove(sock)
            sock.close()

    def send(self, reply, peer):
        with contextlib.suppress(OSError):
            self.sockets[0].sendto(reply, peer)

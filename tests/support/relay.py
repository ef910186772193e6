"""A relay for TCP and UDP on one port that records, delays or drops what passes."""

import heapq
import itertools
import select
import socket
import threading
import time

from .network import tcp_listener, udp


class Relay(threading.Thread):
    """`drop(index, is_from_client, data)` decides the fate of each datagram. The one whose index
    is `late` takes 0.1 s longer, so that those behind it overtake it."""

    def __init__(self, port, target, delay=0, drop=lambda *_: False, late=None):
        super().__init__(daemon=True)
        self.target, self.delay, self.drop = ("127.0.0.1", target), delay, drop
        self.late = late
        self.listener, self.front = tcp_listener(port=port), udp(port=port)
        self.seen, self.routes, self.backs, self.due = [], {}, {}, []
        self.order, self.running, self.times = itertools.count(), True, []

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.running = False
        self.join()
        for sock in (self.listener, self.front, *self.routes):
            sock.close()

    def bytes(self):
        return b"".join(data for _, data in self.seen)

    def later(self, action, *arguments, extra=0):
        due = time.monotonic() + self.delay + extra
        heapq.heappush(self.due, (due, next(self.order), action, arguments))

    def forward(self, is_from_client, data, action, *arguments, lossy=True):
        self.times.append(time.monotonic())
        self.seen.append((is_from_client, data))
        index = len(self.seen) - 1
        if not (lossy and self.drop(index, is_from_client, data)):
            self.later(action, data, *arguments, extra=0.1 * (lossy and index == self.late))

    def handle(self, sock):
        if sock is self.listener:
            client, server = sock.accept()[0], socket.create_connection(self.target)
            for each in (client, server):
                each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.routes |= {client: (server, True), server: (client, False)}
        elif sock is self.front:
            data, peer = sock.recvfrom(1 << 16)
            if peer not in self.backs:
                self.backs[peer] = udp()
                self.routes[self.backs[peer]] = (peer, False)
            self.forward(True, data, self.backs[peer].sendto, self.target)
        elif sock.type == socket.SOCK_DGRAM:
            # A test may have taken the route away since the select.
            if route := self.routes.get(sock):
                self.forward(False, sock.recv(1 << 16), self.front.sendto, route[0])
        else:
            other, is_from_client = self.routes.pop(sock)
            if data := sock.recv(1 << 16):
                self.routes[sock] = (other, is_from_client)
                self.forward(is_from_client, data, other.sendall, lossy=False)
            else:
                self.later(other.shutdown, socket.SHUT_WR)

    def run(self):
        while self.running:
            wait = min(0.01, max(0, self.due[0][0] - time.monotonic())) if self.due else 0.01
            try:
                for sock in select.select([self.listener, self.front, *self.routes], [], [], wait)[
                    0
                ]:
                    self.handle(sock)
                while self.due and self.due[0][0] <= time.monotonic():
                    _, _, action, arguments = heapq.heappop(self.due)
                    action(*arguments)
            except OSError:
                continue

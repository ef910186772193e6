"""aiortc as a peer: aiortc_peer.py offer|answer [SERVER]. Descriptions are lines of JSON.

It echoes each channel that it is given. On one of its own it sends text, binary and empty messages and
a file, and prints whether they all came back.
"""

import asyncio
import json
import os
import sys

from aiortc import RTCConfiguration, RTCIceServer, RTCPeerConnection, RTCSessionDescription


async def main(role, server=None):
    servers = [RTCIceServer(server, "user", "word")] if server else []
    connection = RTCPeerConnection(RTCConfiguration(servers))
    own = connection.createDataChannel("from aiortc", protocol="proto")
    messages = ["text ✓", b"binary", "", b"", *(os.urandom(50_000) for _ in range(400))]
    opened, echoes = asyncio.Event(), asyncio.Queue()
    own.on("open", opened.set)
    own.on("message", echoes.put_nowait)

    @connection.on("datachannel")
    def echo(channel):
        channel.send(json.dumps([channel.label, channel.ordered, channel.maxRetransmits]))
        channel.on("message", channel.send)

    async def take(kind):
        line = await asyncio.to_thread(sys.stdin.readline)
        await connection.setRemoteDescription(RTCSessionDescription(json.loads(line), kind))

    if role == "answer":
        await take("offer")
    await connection.setLocalDescription()
    print(json.dumps(connection.localDescription.sdp), flush=True)
    if role == "offer":
        await take("answer")
    await opened.wait()
    returned = []
    for sent, message in enumerate(messages, 1):
        own.send(message)
        while sent - len(returned) > (8 if sent < len(messages) else 0):
            returned.append(await echoes.get())
    own.close()
    print(json.dumps(returned == messages), flush=True)
    await asyncio.to_thread(sys.stdin.readline)
    await connection.close()


asyncio.run(main(*sys.argv[1:]))

"""The connections between a job's process 0 and each of the others.

JAX's own service cannot say who is missing, and aborts the process when a wait runs out. So the processes
first meet here, on the coordinator's port, and then keep these connections for what their hosts exchange.
"""

from __future__ import annotations

import errno
import io
import json
import socket
import threading
import time
from collections.abc import Iterable
from typing import Any

import numpy as np

from survflow._errors import InputError, listing
from survflow.runtime._codec import decode, encode
from survflow.runtime._group import Group
from survflow.runtime._waiting import Wait

_GREETING = b"survflow job 1\n"
_POLL_SECONDS = 1.0
_GREETING_SECONDS, _GREETING_BYTES = 5.0, 1 << 16
_SLOW = "If it is only slow, raise --wait-seconds."
_ABSENT = f"Check that every process was started, and can reach the coordinator. {_SLOW}"
# NumPy reads an array's header with Python's parser, which in 3.11 can fail if two threads use it at once.
_READING = threading.Lock()


def pack(value: Any) -> bytes:
    """Numbers, text, arrays, and lists and dicts of them. Never a pickle, since anyone may connect."""
    arrays: list[np.ndarray] = []
    outline = json.dumps(encode(value, arrays, "a message")).encode()
    packed = io.BytesIO()
    for array in (np.frombuffer(outline, np.uint8), *arrays):
        np.save(packed, array, allow_pickle=False)
    return packed.getvalue()


def unpack(message: bytes | bytearray) -> Any:
    packed, arrays = io.BytesIO(message), []
    while packed.tell() < len(message):
        with _READING:
            arrays.append(np.load(packed, allow_pickle=False))
    return decode(json.loads(arrays[0].tobytes()), arrays[1:].__getitem__)


class Link:
    """One connection, to the process numbered `peer`."""

    def __init__(self, connection: socket.socket, peer: int, seconds: float) -> None:
        connection.settimeout(_POLL_SECONDS)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.connection, self.peer, self.seconds = connection, peer, seconds

    def send(self, message: bytes) -> None:
        for part in (len(message).to_bytes(8, "big"), message):
            self._move(self.connection.send, memoryview(part), Wait(self.seconds, _SLOW))

    def receive(self, most: float = np.inf, wait: Wait | None = None, awaited: str = "") -> bytearray:
        size = bytearray(8)
        self._move(self.connection.recv_into, memoryview(size), wait or Wait(self.seconds, _SLOW), awaited)
        if int.from_bytes(size, "big") > most:
            raise InputError("Another program answers at the coordinator's address. Choose another port.")
        message = bytearray(int.from_bytes(size, "big"))
        self._move(self.connection.recv_into, memoryview(message), Wait(self.seconds, _SLOW))
        return message

    def wait_for_close(self) -> None:
        wait = Wait(self.seconds, _SLOW)
        while True:
            try:
                if not self.connection.recv(1 << 16):
                    return
            except TimeoutError:
                pass
            except OSError:
                return
            wait.go_on(f"process {self.peer} to end")

    def _move(self, transfer: Any, left: memoryview, wait: Wait, awaited: str = "") -> None:
        while len(left):
            try:
                count = transfer(left)
            except TimeoutError:
                wait.go_on(awaited or f"process {self.peer}")
                continue
            except OSError:
                count = 0
            if count == 0:
                raise InputError(f"Process {self.peer} of the job has ended early. Its own output says why.")
            left = left[count:]


def meet(group: Group, task: str, seconds: float, meeting_seconds: float) -> list[Link] | None:
    """Wait for the whole group. Process 0 gets a link to each of the others, and they get one to it.

    None if the processes do not all have the same `task`. `seconds` limits each later wait.
    """
    wait = Wait(meeting_seconds, _ABSENT)
    links: list[Link] = []
    try:
        agreed = (
            _admit(group, task, wait, links) if group.process_id == 0 else _call(group, task, wait, links)
        )
    except BaseException:
        close(links)
        raise
    for link in links:
        link.seconds = seconds
    if not agreed:
        close(links)
    return sorted(links, key=lambda link: link.peer) if agreed else None


def close(links: Iterable[Link]) -> None:
    for link in links:
        link.connection.close()


def _admit(group: Group, task: str, wait: Wait, links: list[Link]) -> bool:
    missing, agreed = set(range(1, group.processes)), True
    with _listen(group) as listener:
        while missing:
            wait.go_on(f"process {listing(sorted(missing))} to join at {group.coordinator}")
            try:
                link = Link(listener.accept()[0], -1, _GREETING_SECONDS)
            except TimeoutError:
                continue
            try:
                greeting = link.receive(_GREETING_BYTES)
                link.peer, processes, other = json.loads(greeting.partition(_GREETING)[2])
            except (ValueError, TypeError):  # not one of ours, such as a scan of the ports
                close([link])
                continue
            links.append(link)
            if processes != group.processes:
                raise InputError(
                    f"Process {link.peer} counts {processes} processes, and process 0 counts "
                    f"{group.processes}. Give each the same --processes."
                )
            if link.peer not in missing:
                raise InputError(
                    f"Two processes have the number {link.peer}. Give each its own --process-id."
                )
            missing.remove(link.peer)
            agreed &= other == task
    for link in links:  # only now that the port is free for JAX
        link.send(_GREETING + bytes([agreed]))
    return agreed


def _call(group: Group, task: str, wait: Wait, links: list[Link]) -> bool:
    while not links:
        try:
            connection = socket.create_connection(_address(group.coordinator), _GREETING_SECONDS)
        except OSError as error:
            wait.go_on(f"process 0 at {group.coordinator} ({error.strerror or error})")
            time.sleep(0.2)
            continue
        if connection.getsockname() == connection.getpeername():  # TCP can answer its own call on one host
            connection.close()
        else:
            links.append(Link(connection, 0, _GREETING_SECONDS))
    links[0].send(_GREETING + json.dumps([group.process_id, group.processes, task]).encode())
    answer = links[0].receive(_GREETING_BYTES, wait, f"the other processes to join at {group.coordinator}")
    return answer == _GREETING + bytes([True])


def _listen(group: Group) -> socket.socket:
    host, port = _address(group.listens_on or group.coordinator)
    host = host if group.listens_on else ""
    both = host in ("", "::") and socket.has_dualstack_ipv6()
    family = socket.AF_INET6 if both or ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=1024, dualstack_ipv6=both)
    except OSError as error:
        reason = "it is in use" if error.errno == errno.EADDRINUSE else error.strerror
        raise InputError(
            f"Process 0 cannot listen on port {port}: {reason}. Give another --coordinator."
        ) from None
    listener.settimeout(_POLL_SECONDS)
    return listener


def _address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    return host.strip("[]"), int(port)

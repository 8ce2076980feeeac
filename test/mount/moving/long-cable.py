"""Joins two new TUN devices, near0 and far0, with a delay. Unlike a relay, it delays TCP's own handshake too."""
import asyncio
import fcntl
import os
import struct
import sys

TUNSETIFF = 0x400454CA
IFF_TUN_WITHOUT_HEADER = 0x1001
ONE_WAY_SECONDS = float(sys.argv[1]) / 2000


def make_device(name):
    fd = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(fd, TUNSETIFF, struct.pack("16sH22x", name, IFF_TUN_WITHOUT_HEADER))
    return fd


def carry(source, target):
    loop.call_later(ONE_WAY_SECONDS, os.write, target, os.read(source, 65536))


loop = asyncio.new_event_loop()
near, far = make_device(b"near0"), make_device(b"far0")
loop.add_reader(near, carry, near, far)
loop.add_reader(far, carry, far, near)
print("ready", flush=True)
loop.run_forever()

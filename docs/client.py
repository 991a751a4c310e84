"""Fetch one file privately from two mupir databases, as protocol.md describes.

Usage: python docs/client.py DB1 DB2 NAME > FILE
"""

import argparse
import os
import secrets
import socket
import ssl
import struct
import sys
from collections.abc import Iterable
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # Read when grpc is imported.

import grpc
from blake3 import blake3
from mupir.v1 import database_pb2 as pb
from mupir.v1.database_pb2_grpc import DatabaseStub

# A proxy would see both queries, and a retry could reach another server.
OPTIONS = [("grpc.enable_http_proxy", 0), ("grpc.enable_retries", 0)]


def require(condition: object, problem: str) -> None:
    if not condition:
        raise ValueError(problem)


class Address(NamedTuple):
    host: str
    port: int
    tls: bool


def address(text: str) -> Address:
    url = urlsplit(text if text.startswith("https://") else f"//{text}")
    if not text.endswith(url.netloc) or not url.hostname or not url.port:
        raise ValueError("not HOST:PORT")
    return Address(url.hostname, url.port, url.scheme == "https")


def find_peer(db: Address) -> tuple[IPv4Address | IPv6Address, int]:
    """The first of the host's addresses that answers."""
    with socket.create_connection((db.host, db.port), timeout=5) as probe:
        ip = ip_address(probe.getpeername()[0])
    return getattr(ip, "ipv4_mapped", None) or ip, db.port


def roots() -> bytes:
    """The system's CAs, which may be in one file, in a folder or in both."""
    store, context = ssl.get_default_verify_paths(), ssl.create_default_context()
    for path in Path(store.capath).iterdir() if store.capath else []:
        with suppress(OSError):
            context.load_verify_locations(path)
    found = context.get_ca_certs(binary_form=True)
    require(found, "this system has no root certificates; set SSL_CERT_FILE or SSL_CERT_DIR")
    return "".join(map(ssl.DER_cert_to_PEM_cert, found)).encode()


def connect(db: Address, ip: IPv4Address | IPv6Address) -> grpc.Channel:
    """gRPC reconnects by itself, so it gets one IP address, and no name to resolve again."""
    target = f"ipv4:{ip}:{db.port}" if ip.version == 4 else f"ipv6:[{ip}]:{db.port}"
    if ip.is_loopback and not db.tls:
        return grpc.insecure_channel(target, OPTIONS)
    options = [*OPTIONS, ("grpc.ssl_target_name_override", db.host)]
    return grpc.secure_channel(target, grpc.ssl_channel_credentials(roots()), options)


def join(chunks: Iterable[pb.Chunk]) -> bytes:
    return b"".join(chunk.data for chunk in chunks)


def fetch(db1: Address, db2: Address, name: str) -> bytes:
    peer1, peer2 = find_peer(db1), find_peer(db2)
    require(peer1 != peer2, "both databases have the same address")
    with connect(db1, peer1[0]) as channel1, connect(db2, peer2[0]) as channel2:
        stubs = DatabaseStub(channel1), DatabaseStub(channel2)
        first, second = (stub.Describe(pb.DescribeRequest(), timeout=30) for stub in stubs)
        library = first.library_id
        require(library == second.library_id, "the databases hold different libraries")
        require(first.server_id != second.server_id, "both databases are the same server")

        manifest = join(stubs[0].GetManifest(pb.ManifestRequest(library_id=library)))
        require(blake3(manifest).digest() == library, "the manifest fails its hash check")
        version, files, messages, size = struct.unpack_from("<IIIQ", manifest)
        require(version == 1, f"manifest version {version} needs the mupir command")
        entries = 20 + 32 * messages
        names = entries + 40 * files
        places = {
            manifest[names + start : names + start + count]: place
            for *place, start, count in struct.iter_unpack("<IQQQI8x", manifest[entries:names])
        }
        require(os.fsencode(name) in places, f"the library has no file {name!r}")
        wanted, offset, length = places[os.fsencode(name)]

        layout = pb.Layout(group=1, copies=0, slots=1, extras=False)
        segment = pb.Segment(layout=layout, offset=0, length=size, packet_bytes=262144)
        query = pb.Query(segment=segment, users=1, together=pb.MessageRange(start=0, end=messages))
        draw = secrets.randbits(messages)
        answers = []
        for stub, server, bits in zip(stubs, (first, second), (draw, draw ^ (1 << wanted))):
            query.selectors = bits.to_bytes((messages + 7) // 8, "little")
            request = pb.AnswerRequest(library_id=library, query=query, server_id=server.server_id)
            answers.append(join(stub.Answer(request)))

    # Rule 4: the connections are closed before anything is checked.
    require(all(len(answer) == size for answer in answers), "an answer has the wrong length")
    one, two = (int.from_bytes(answer, "little") for answer in answers)
    message = (one ^ two).to_bytes(size, "little")
    expected = manifest[20 + 32 * wanted :][:32]
    require(blake3(message).digest() == expected, "the message fails its hash check; do not retry")
    return message[offset : offset + length]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Fetch a file privately to standard output.")
    parser.add_argument("db1", metavar="DB1", type=address, help="[https://]HOST:PORT")
    parser.add_argument("db2", metavar="DB2", type=address, help="[https://]HOST:PORT")
    parser.add_argument("name", metavar="NAME", help="the file's name in the library")
    args = parser.parse_args()
    try:
        with open(sys.stdout.fileno(), "wb", closefd=False) as output:
            output.write(fetch(args.db1, args.db2, args.name))
    except grpc.RpcError as error:
        sys.exit(f"error: {error.code().name}: {error.details()!r}")
    except (OSError, ValueError, struct.error) as error:
        sys.exit(f"error: {error}")

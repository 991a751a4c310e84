"""Fetch one file privately from two mupir databases, as protocol.md describes.

Usage: python docs/client.py DB1 DB2 NAME > FILE
"""

import argparse
import ipaddress
import os
import secrets
import socket
import ssl
import struct
import sys
from collections.abc import Iterable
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


def host_and_port(address: str) -> tuple[str, int]:
    url = urlsplit(f"//{address}")
    if url.netloc != address or not url.hostname or not url.port:
        raise ValueError("not HOST:PORT")
    return url.hostname, url.port


def connect(host: str, port: int) -> grpc.Channel:
    target = f"dns:///[{host}]:{port}" if ":" in host else f"dns:///{host}:{port}"
    try:
        loopback = host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        loopback = False
    if loopback:
        return grpc.insecure_channel(target, OPTIONS)
    roots = ssl.create_default_context().get_ca_certs(binary_form=True)
    pem = "".join(map(ssl.DER_cert_to_PEM_cert, roots)).encode()
    return grpc.secure_channel(target, grpc.ssl_channel_credentials(pem), OPTIONS)


def join(chunks: Iterable[pb.Chunk]) -> bytes:
    return b"".join(chunk.data for chunk in chunks)


def fetch(db1: tuple[str, int], db2: tuple[str, int], name: str) -> bytes:
    peers1, peers2 = ({info[4] for info in socket.getaddrinfo(*db)} for db in (db1, db2))
    require(peers1.isdisjoint(peers2), "both databases have the same address")
    with connect(*db1) as channel1, connect(*db2) as channel2:
        stubs = DatabaseStub(channel1), DatabaseStub(channel2)
        first, second = (stub.Describe(pb.DescribeRequest(), timeout=30) for stub in stubs)
        library = first.library_id
        require(library == second.library_id, "the databases hold different libraries")
        require(first.server_id != second.server_id, "both databases are the same server")

        manifest = join(stubs[0].GetManifest(pb.ManifestRequest(library_id=library)))
        require(blake3(manifest).digest() == library, "the manifest fails its hash check")
        version, files, messages, size = struct.unpack_from("<IIIQ", manifest)
        require(version == 1, f"unknown manifest version {version}")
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
        for stub, bits in zip(stubs, (draw, draw ^ (1 << wanted))):
            query.selectors = bits.to_bytes((messages + 7) // 8, "little")
            answers.append(join(stub.Answer(pb.AnswerRequest(library_id=library, query=query))))

    # Rule 4: the connections are closed before anything is checked.
    require(all(len(answer) == size for answer in answers), "an answer has the wrong length")
    one, two = (int.from_bytes(answer, "little") for answer in answers)
    message = (one ^ two).to_bytes(size, "little")
    expected = manifest[20 + 32 * wanted :][:32]
    require(blake3(message).digest() == expected, "the message fails its hash check; do not retry")
    return message[offset : offset + length]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Fetch a file privately to standard output.")
    parser.add_argument("db1", metavar="DB1", type=host_and_port, help="HOST:PORT")
    parser.add_argument("db2", metavar="DB2", type=host_and_port, help="HOST:PORT")
    parser.add_argument("name", metavar="NAME", help="the file's name in the library")
    args = parser.parse_args()
    try:
        with open(sys.stdout.fileno(), "wb", closefd=False) as output:
            output.write(fetch(args.db1, args.db2, args.name))
    except grpc.RpcError as error:
        sys.exit(f"error: {error.code().name}: {error.details()!r}")
    except (OSError, ValueError, struct.error) as error:
        sys.exit(f"error: {error}")

"""Check a test bed's JSON report, read from standard input, against its plan and the kernel."""

import json
import sys
from fractions import Fraction

# Ethernet, IP and TCP with timestamps take 66 bytes of a packet, and a handshake's options 8 more.
HEADER_BYTES = 74
# The kernel also counts what TCP sends twice, and the name lookups.
RESENT_SHARE = 0.02
LOOKUP_BYTES = 2048

report = json.load(sys.stdin)
planned = Fraction(report["planned_load"]) * report["message_bytes"]
wire = report["wire_bytes_down"] + report["wire_bytes_up"]
kernel = report["interface_bytes_down"] + report["interface_bytes_up"]
print(f"wire / plan = {float(wire / planned):.5f}, kernel / wire = {kernel / wire:.5f}")
assert planned <= report["payload_bytes"] < wire <= 1.005 * planned, report

for database in report["databases"]:
    for way in ["down", "up"]:
        counted = database[f"wire_bytes_{way}"]
        headers = HEADER_BYTES * database[f"interface_packets_{way}"]
        most = counted * (1 + RESENT_SHARE) + headers + LOOKUP_BYTES
        assert counted < database[f"interface_bytes_{way}"] <= most, database

"""Check a test bed's JSON report, read from standard input, of 8 users with 25% caches and loss."""

import json
import sys

# In messages for a round, and in libraries for a fill.
MOST_FOR_A_ROUND = 2.4
MOST_FOR_A_FILL = 1.2

report = json.load(sys.stdin)
messages = {
    name: way["site_link_bytes"] / report["message_bytes"] for name, way in report["ways"].items()
}
print(", ".join(f"{name} {count:.3f}" for name, count in messages.items()))
assert 2 < messages["broadcast"] <= MOST_FOR_A_ROUND < 6 < messages["unicast"], report
assert 1 < messages["fill"] / report["messages"] <= MOST_FOR_A_FILL, report
assert len(report["broadcasts"]) == len(report["files"]) == 8, report
assert all(heard["repairs"] > 0 and not heard["fallbacks"] for heard in report["broadcasts"]), (
    report
)

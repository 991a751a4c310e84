"""Check that the test bed's report on standard input names just the databases in the arguments."""

import json
import sys

report = json.load(sys.stdin)
print(report["faults"])
assert [fault["address"] for fault in report["faults"]] == sys.argv[1:], report

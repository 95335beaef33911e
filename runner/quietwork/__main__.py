"""`python -m quietwork` is the command line, which only the whole product has."""

import sys
from importlib import import_module
from importlib.util import find_spec

if find_spec("quietwork_server") is None:
    sys.exit("quietwork-runner has no command line: uninstall it, and install quietwork instead.")
import_module("quietwork_server.cli").main()

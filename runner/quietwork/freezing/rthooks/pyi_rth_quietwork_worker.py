"""Runs before a frozen app's own code, and lets its executable be a worker for `process=True`."""

import sys

if sys.argv[1:] == ["-P", "-m", "quietwork.processes.worker"]:
    from quietwork.processes.worker import main

    main()

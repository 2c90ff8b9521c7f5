"""Run a function in a process of its own, without paying ten seconds of imports for each."""

import multiprocessing
import os
import sys

import pytest

LOOPBACK = {
    "MASTER_ADDR": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
}

if sys.platform == "win32":
    del LOOPBACK["GLOO_SOCKET_IFNAME"]
    _CONTEXT = multiprocessing.get_context("spawn")
else:
    # The server only imports, so no thread or random state of a test reaches what it forks.
    _CONTEXT = multiprocessing.get_context("forkserver")
    _CONTEXT.set_forkserver_preload(["qgnn.cli._runs"])

needs_signals_and_fork = pytest.mark.skipif(sys.platform == "win32", reason="Windows has neither")


def _call(function, arguments, environment):
    # The server has the environment of whichever test started it.
    os.environ.clear()
    os.environ.update(environment)
    function(*arguments)


def exit_codes(function, *calls):
    """Run ``function`` on each tuple of arguments, all at once. A call that hangs gives None."""
    processes = [
        _CONTEXT.Process(target=_call, args=(function, arguments, os.environ | LOOPBACK))
        for arguments in calls
    ]
    for process in processes:
        process.start()
    for process in processes:
        process.join(240)
    codes = [process.exitcode for process in processes]
    for process in processes:
        process.kill()
    return codes

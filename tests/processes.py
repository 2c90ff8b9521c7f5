"""Run a function in a process of its own, without paying ten seconds of imports for each."""

import multiprocessing

# The server only imports, so no thread or random state of a test reaches the processes it forks.
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["qgnn.cli._runs"])


def exit_codes(function, *calls, timeout=240):
    """Run ``function`` on each tuple of arguments, all at once."""
    processes = [_CONTEXT.Process(target=function, args=arguments) for arguments in calls]
    for process in processes:
        process.start()
    for process in processes:
        process.join(timeout)
        process.kill()
    return [process.exitcode for process in processes]

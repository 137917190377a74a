"""Real commands in real processes."""

import os
import subprocess
import sys
import time

TIMEOUT = 300


def python(*arguments, cwd=None, env=None, ok=True, executable=sys.executable):
    """What the process printed. It must succeed, or with ``ok=False`` fail."""
    done = subprocess.run(
        [executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | (env or {}),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=TIMEOUT,
    )
    assert (done.returncode == 0) == ok, done.stdout
    return done.stdout


class Process(subprocess.Popen):
    def __exit__(self, error, *details):
        if error:  # or a failed test would wait for the whole job
            self.kill()
        super().__exit__(error, *details)


def start(*arguments, **options):
    return Process([sys.executable, *map(str, arguments)], stdin=subprocess.DEVNULL, **options)


def wait_for(condition, process):
    """Until ``process`` has brought ``condition`` about."""
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        assert process.poll() is None, "the process ended early"
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)

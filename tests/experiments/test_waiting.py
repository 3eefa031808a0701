"""A terminal says what a wait is for, and a log does not."""

import io
import sys
import time

import jax
import pytest

from experiments.running import waiting
from operating_models.engine.activity import activity


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("stream", [Terminal, io.StringIO])
def test_only_a_terminal_shows_the_work_and_its_compiling(stream, monkeypatch):
    monkeypatch.setattr(sys, "stderr", written := stream())
    monkeypatch.setattr(waiting, "_QUIET_SECONDS", 0)
    monkeypatch.setenv("TERM", "xterm")
    for name in ("FORCE_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE"):
        monkeypatch.delenv(name, raising=False)
    words, deadline = "fitting start 2 of 5: compiling", time.monotonic() + 30

    def slow_to_trace(x):
        assert waiting.activity() == words
        while (
            stream is Terminal and words not in written.getvalue() and time.monotonic() < deadline
        ):
            time.sleep(0.05)
        return x

    with waiting.showing_activity():
        waiting.follow_work()
        with activity("fitting start 2 of 5"):
            jax.jit(slow_to_trace)(1.0)
        assert waiting.activity() == ""
    assert words in written.getvalue() if stream is Terminal else written.getvalue() == ""

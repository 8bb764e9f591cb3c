import io
import sys
import threading

import pytest

from jaxsearch import progress


class Stream(io.StringIO):
    def __init__(self, terminal, awaited):
        super().__init__()
        self.terminal, self.awaited, self.seen = terminal, awaited, threading.Event()

    def isatty(self):
        return self.terminal

    def write(self, text):
        if self.awaited in text:
            self.seen.set()
        return super().write(text)


@pytest.mark.parametrize("terminal", [False, True])
def test_a_silence_is_broken_with_the_innermost_task(terminal, monkeypatch):
    monkeypatch.setattr(progress, "_SILENCE_SECONDS", 0.01)
    monkeypatch.setattr(sys, "stderr", stream := Stream(terminal, "  compiling the model ("))
    with progress.showing(True):
        with progress.doing("reading"), progress.doing("compiling the model"):
            assert stream.seen.wait(60)
        progress.say("done")
    assert ("\rdone\n" if terminal else "\ndone\n") in stream.getvalue()
    assert ("\r" in stream.getvalue()) == terminal


def test_a_log_counts_the_steps_of_a_long_loop(monkeypatch):
    monkeypatch.setattr(progress, "_SILENCE_SECONDS", 0.01)
    monkeypatch.setattr(sys, "stderr", stream := Stream(False, "draws 2 of 3"))
    with progress.showing(True):
        for step in progress.over("draws", range(3), 3):
            assert step < 2 or stream.seen.wait(60)


def test_a_quiet_run_says_nothing(capsys):
    with progress.showing(False), progress.doing("compiling"):
        progress.say("estimate")
        assert list(progress.over("draws", range(3), 3)) == [0, 1, 2]
    assert capsys.readouterr().err == ""

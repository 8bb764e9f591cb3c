"""Run the command line of whichever jaxsearch is installed, and write where its main thread spent the time.

Usage: python timed_command.py FILE ARGUMENTS... A thread looks at the main thread's stack 50 times a second, so the
same method serves any release and changes nothing in it. Work that is done ahead on another core counts only as far
as the main thread waits for it, and then as what that other thread is doing.
"""

import json
import sys
import threading
import time
from collections import Counter
from pathlib import Path
from types import FrameType

PARTS = ("import", "trace", "compile", "load", "arithmetic", "report")
# The innermost of these functions on the stack names the part.
_FUNCTIONS = {
    "import": ("_find_and_load",),
    "trace": ("trace_to_jaxpr", "trace_to_jaxpr_dynamic", "lower_sharding_computation", "_traced", "jit_trace"),
    "compile": ("backend_compile_and_load", "_cache_write", "compile_and_keep"),
    "load": ("_cache_read", "_get_cache_key", "deserialize_and_load", "_recall", "_key", "_link_lapack"),
    "report": ("report_files",),
    "waiting": ("_code", "helpers"),
}
_PART_OF = {function: part for part, functions in _FUNCTIONS.items() for function in functions}


def _part(frame: FrameType | None) -> str:
    while frame and frame.f_code.co_name not in _PART_OF:
        frame = frame.f_back
    return _PART_OF[frame.f_code.co_name] if frame else "arithmetic"


def _sample(seconds: Counter[str], ended: threading.Event) -> None:
    last, main_thread = time.perf_counter(), threading.main_thread().ident
    while not ended.wait(0.02):
        frames = sys._current_frames()
        if (part := _part(frames.pop(main_thread or 0))) == "waiting":
            part = "compile" if "compile" in map(_part, frames.values()) else "load"
        del frames
        now = time.perf_counter()
        seconds[part] += now - last  # type: ignore[assignment]
        last = now


def main() -> int:
    file, seconds, ended = Path(sys.argv.pop(1)), Counter[str](), threading.Event()
    (sampler := threading.Thread(target=_sample, args=(seconds, ended), daemon=True)).start()
    from jaxsearch.cli import main as command

    status = command()
    ended.set()
    sampler.join()
    file.write_text(json.dumps(seconds))
    return status


if __name__ == "__main__":
    sys.exit(main())

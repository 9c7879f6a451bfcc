"""The programs that the live benchmark runs on its JACK server.

Each answers every line on its input with its count of dropouts, and stops when the input ends.
"""

import itertools
import subprocess
import sys
import threading
import time

import numpy as np

CHANGES_PER_S = 20
MAX_CALLBACKS = 1 << 20


def answer(count):
    for _ in sys.stdin:
        print(count(), flush=True)


def spin():
    while True:
        pass


def bare(_path):
    import sounddevice

    dropouts = 0

    def copy(source, target, _frames, _time, flags):
        nonlocal dropouts
        target[:] = source
        dropouts += bool(flags)

    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            with sounddevice.Stream(device="rig", channels=2, latency="low", callback=copy):
                answer(lambda: dropouts)
        finally:
            busy.kill()


def changing(**options):
    from streamfilt import Highpass, LiveFilter

    def change():
        random, began = np.random.default_rng(0), time.monotonic()
        for count in itertools.count():
            live.update(Highpass(cutoff_hz=random.uniform(40, 200), order=4))
            time.sleep(max(0, began + count / CHANGES_PER_S - time.monotonic()))

    with LiveFilter(Highpass(cutoff_hz=80), input="rig", output="rig", **options) as live:
        began = time.monotonic()
        for job in spin, change:
            threading.Thread(target=job, daemon=True).start()
        answer(lambda: live.status().dropouts)
        rate = live.revision / (time.monotonic() - began)
        if live.status().last_error or rate < 0.9 * CHANGES_PER_S:
            sys.exit(f"error: {rate:.1f} changes a second; {live.status().last_error}")


def ours(path):
    from streamfilt.live import audio_process as process

    process.WORKER = ("-m", __spec__.name, "timed_worker", path)
    changing()


def soak(path):
    changing(record=path)


def timed_worker(path):
    """The real audio process, which also records the CPU time of each callback in `path`."""
    from streamfilt.live.child import streams, worker

    file = np.memmap(path, np.int64, "w+", shape=MAX_CALLBACKS)
    file.fill(0)  # Avoids page faults on the audio thread.
    spent_ns = memoryview(file)
    numbers = itertools.count()

    def open_timed_stream(spec):
        def timed(*arguments):
            began_ns = time.thread_time_ns()
            spec.callback(*arguments)
            spent_ns[next(numbers) % MAX_CALLBACKS] = time.thread_time_ns() - began_ns

        return open_stream(spec._replace(callback=timed))

    open_stream, streams.open_stream = streams.open_stream, open_timed_stream
    del sys.argv[1:3]
    worker.main()


if __name__ == "__main__":
    globals()[sys.argv[1]](sys.argv[2])

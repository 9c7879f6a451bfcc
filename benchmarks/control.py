"""Does a busy control API disturb the audio, how soon is a change heard, and what does idling cost?

The real command runs on a JACK server that drops late blocks, as hardware does: 48 kHz, stereo,
128 frames. Run from the repository's root, for about two minutes: python -m benchmarks.control
"""

import argparse
import contextlib
import http.client
import json
import multiprocessing
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil

from tests.control.service import ON_RIG, Client, chromium, running, started
from tests.live.desktop.rig import Desktop
from tests.live.rig import JackRig

RATE, BLOCK = 48000, 128
CHANGES_PER_S, SENDERS, PANELS = 200, 4, 5
TONE_HZ, LEVEL = 100, 0.5
LISTEN_S = 0.15
TARGET_MS = 50

# Browsers on the same machine compete with the audio for its cores, whatever the service does.
# Bare event streams cost the service the same, as panels on other machines would.
IDLE, STREAMS, BROWSERS = "idle API", "five event streams", "five panels in Chromium"


@contextlib.contextmanager
def cutoff_setter(api):
    """Lighter than httpx, which would take a good part of a core at this rate."""
    connection = http.client.HTTPConnection("127.0.0.1", api.port)

    def set_cutoff(hz):
        body = json.dumps({"cutoff_hz": hz}).encode()
        connection.request("PATCH", "/api/stages/1", body, {"Authorization": f"Bearer {api.token}"})
        response = connection.getresponse()
        answer = response.read()
        assert response.status == 200, answer

    with contextlib.closing(connection):
        yield set_cutoff


def send_changes(api, seconds):
    """Changes a second that were accepted. No cutoff repeats, so no design comes from a cache."""
    began = time.monotonic()

    def send(first):
        sent, random = 0, np.random.default_rng()
        with cutoff_setter(api) as set_cutoff:
            for due in np.arange(first, seconds * CHANGES_PER_S, SENDERS) / CHANGES_PER_S:
                if time.monotonic() > began + seconds:
                    break
                time.sleep(max(0, began + due - time.monotonic()))
                set_cutoff(random.uniform(40, 400))
                sent += 1
        return sent

    with ThreadPoolExecutor(SENDERS) as pool:
        return sum(pool.map(send, range(SENDERS))) / seconds


@contextlib.contextmanager
def open_streams(api):
    def read(stream):
        with stream:
            while not closing:
                assert stream.recv(1 << 16), "the service ended an event stream"

    closing = False
    with ThreadPoolExecutor(PANELS) as pool:
        readers = [pool.submit(read, api.raw_request("GET /api/events")) for _ in range(PANELS)]
        try:
            yield
        finally:
            closing = True
    for reader in readers:
        reader.result()


@contextlib.contextmanager
def open_panels(browser, api):
    with contextlib.closing(browser.new_context()) as context:
        for _ in range(PANELS):
            page = context.new_page()
            page.goto(api.link)
            page.get_by_role("slider").wait_for()
        yield


def count_dropouts(link, rounds, seconds):
    """For each load, the (dropouts, changes a second) of each round. The loads take turns."""
    with Client(link) as api, chromium() as browser:
        watchers = {
            IDLE: contextlib.nullcontext,
            STREAMS: lambda: open_streams(api),
            BROWSERS: lambda: open_panels(browser, api),
        }
        results = {load: [] for load in watchers}
        for _ in range(rounds):
            for load, watching in watchers.items():
                with watching():
                    time.sleep(0.5)  # Opening and closing pages is no part of any round.
                    before, rate = api.status()["dropouts"], 0
                    if load == IDLE:
                        time.sleep(seconds)
                    else:
                        rate = send_changes(api, seconds)
                    results[load].append((api.status()["dropouts"] - before, rate))
        return results


def delays_ms(rig, api, count):
    """From just before each request to the middle of its fade, on the sound card's own clock.

    The tone is a sine and a cosine, so each frame's magnitude is its level. Cutoffs far below and
    far above the tone take turns, and the frames still nearer the old level are counted.
    """
    window = round(LISTEN_S * RATE)
    phase = 2 * np.pi * TONE_HZ * np.arange(4 * window * (count + 2)) / RATE
    random, asked = np.random.default_rng(0), []
    with cutoff_setter(api) as set_cutoff, open_streams(api):
        set_cutoff(40)
        take = rig.start(LEVEL * np.column_stack([np.sin(phase), np.cos(phase)]))
        time.sleep(0.5)
        for change in range(count):
            passes = change % 2 == 1
            start = take.position - BLOCK  # The present lies within the last block played.
            set_cutoff(random.uniform(30, 50) if passes else random.uniform(400, 800))
            asked.append((start, passes))
            while take.position < start + window:
                assert not take.done.is_set(), "the machine is too busy for this benchmark"
                time.sleep(0.01)
    loud = np.hypot(*take.heard) > LEVEL / 2
    return np.array([np.sum(loud[at : at + window] != want) for at, want in asked]) * 1000 / RATE


def print_dropouts(results, seconds):
    idle = np.array([dropouts for dropouts, _ in results[IDLE]])
    # Two standard errors of a difference of two means; counts vary at least as a Poisson's do.
    noise = 2 * np.sqrt(2 * max(idle.var(ddof=1), idle.mean()) / len(idle))
    print(f"| Load | Changes a second | Dropouts in each {seconds:g} s | Mean | Against idle |")
    print("|---|---|---|---|---|")
    for load, rounds in results.items():
        dropouts, rates = np.array(rounds).T
        verdict = "within its noise" if dropouts.mean() <= idle.mean() + noise else "HIGHER"
        if rates.mean() < 0.98 * CHANGES_PER_S:
            verdict += f", but SHORT of {CHANGES_PER_S} changes a second"
        cells = [load, f"{rates.mean():.0f}", " ".join(f"{n:.0f}" for n in dropouts)]
        cells += [f"{dropouts.mean():.1f}", f"noise ±{noise:.1f}" if load == IDLE else verdict]
        print(f"| {' | '.join(cells)} |")


def print_delays(delays, latency_ms):
    median, p99 = np.percentile(delays, [50, 99])
    print(
        f"\nRequest to the middle of the 20 ms fade, {len(delays)} changes, {STREAMS} open: "
        f"median {median:.1f} ms, 99th percentile {p99:.1f} ms, worst {delays.max():.1f} ms "
        f"(listened for {LISTEN_S * 1000:.0f} ms each).\n"
        f"Target: {TARGET_MS} ms plus the device's {latency_ms:.1f} ms: "
        f"{'met' if p99 <= TARGET_MS + latency_ms else 'MISSED'}."
    )


def measure(options, realtime):
    with (
        JackRig(RATE, BLOCK, sync=False, realtime=realtime) as rig,
        running("--cutoff", 80, *ON_RIG, env=rig.env) as api,
    ):
        rig.wait_for_stream()
        # The sound card's callback is Python in this process, so the load must come from another.
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            results = pool.apply(count_dropouts, (api.link, options.rounds, options.seconds))
        print_dropouts(results, options.seconds)
        if not realtime:  # The request's way to the audio is at ordinary priority in both.
            print_delays(delays_ms(rig, api, options.changes), api.status()["latency_ms"])


def idle_percent(process, seconds):
    """The share of a core that a sleeping run takes, from the scheduler's own nanoseconds."""

    def cpu_s():
        pids = [process.pid, *(c.pid for c in psutil.Process(process.pid).children(recursive=True))]
        files = (path for pid in pids for path in Path(f"/proc/{pid}/task").glob("*/schedstat"))
        return sum(int(path.read_text().split()[0]) for path in files) / 1e9

    time.sleep(8)  # It falls asleep.
    shares = []
    for _ in range(3):
        before = cpu_s()
        time.sleep(seconds)
        shares.append(100 * (cpu_s() - before) / seconds)
    return f"{min(shares):.2f}% to {max(shares):.2f}%"


def measure_idle(seconds=8):
    with tempfile.TemporaryDirectory() as folder, Desktop("pipewire") as desktop:
        path = Path(folder, "call.toml")
        path.write_text('[[stages]]\ncutoff_hz = "auto"\n[live]\ncontrol = 0\n')
        for label, flags in {
            "A preset": ("--preset", "voice"),
            'A watched config, "auto" and an HTTP port': ("--config", path),
        }.items():
            with started(*flags, "--virtual-mic", env=desktop.env) as process:
                print(f"{label}: {idle_percent(process, seconds)} of a core")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, epilog="A quick try: --rounds 2 --seconds 1 --changes 20"
    )
    parser.add_argument("--rounds", type=int, default=4, help="of each load; at least 2")
    parser.add_argument("--seconds", type=float, default=2.5, help="in a round")
    parser.add_argument("--changes", type=int, default=200, help="to time")
    parser.add_argument("--idle", action="store_true", help="measure a sleeping run instead")
    options = parser.parse_args()
    if options.idle:
        measure_idle()
        return
    print("### Audio threads at ordinary priority\n")
    measure(options, realtime=False)
    print("\n### Audio threads at real-time priority, as JACK runs by default\n")
    if subprocess.run(["chrt", "--fifo", "10", "true"], capture_output=True).returncode:
        print("Not measured: this user may not use real-time scheduling.")
    else:
        measure(options, realtime=True)


if __name__ == "__main__":
    main()

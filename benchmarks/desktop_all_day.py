"""What it costs to leave `streamfilt live` on all day, and what it loses on a busy desktop.

Run from the project's root: python -m benchmarks.desktop_all_day [cpu] [sleep] [loss]

cpu    The share of a core while audio flows, against PipeWire's filter-chain on the same server.
sleep  The share of a core while nobody listens, and the time from starting a program to its first
       sound. That includes the program's own start, so it is also timed with the filter awake.
loss   The share of a tone that is lost on PulseAudio while every core is busy, against
       module-loopback at the same time. Root has real-time priority; to measure without, put
       `setpriv --bounding-set -sys_nice` before the command.
"""

import argparse
import subprocess
import time
from pathlib import Path

import numpy as np
import psutil

from benchmarks.desktop import FILTER_CHAIN
from tests.live.desktop.rig import RATE, Desktop, own_streams, tones
from tests.live.support import Command
from tests.support import wait_until

FILTER = "--cutoff", 80, "--order", 2
PROMPT = "--latency-msec=10"
PINNED = "--property=node.dont-reconnect=true"


def start(desktop, *arguments):
    return Command(desktop, desktop.home, *FILTER, *arguments, devices=())


def core_shares(processes, seconds):
    """Return the share of a core that each process uses, with its children."""

    def used_ns(process):
        family = [process.pid, *(c.pid for c in psutil.Process(process.pid).children(True))]
        threads = (t for pid in family for t in Path(f"/proc/{pid}/task").glob("*/schedstat"))
        return sum(int(thread.read_text().split()[0]) for thread in threads)

    before, start_s = [used_ns(process) for process in processes], time.monotonic()
    time.sleep(seconds)
    elapsed_ns = 1e9 * (time.monotonic() - start_s)
    return [(used_ns(p) - ns) / elapsed_ns for p, ns in zip(processes, before, strict=True)]


def cpu(seconds):
    """The two take turns, since on one graph the second would find the core already awake."""
    for frames, *flags in [256], [1024], [256, "--adaptive"]:
        ours, theirs = [], []
        with Desktop("pipewire") as desktop:
            desktop.play(tones(30, 1000))
            config = desktop.home / "peer.conf"
            config.write_text(FILTER_CHAIN.replace("FRAMES", str(frames)))
            for _ in range(5):
                peer = desktop.spawn(["pipewire", "-c", config], stderr=subprocess.DEVNULL)
                theirs.append(measure_and_stop(peer, seconds / 2))
                live = start(desktop, "--block-size", frames, *flags)
                ours.append(measure_and_stop(live.process, seconds / 2))
        ratios = np.divide(ours, theirs)
        print(
            f"{frames} frames {' '.join(flags)}: {np.median(ours):.2%}, "
            f"filter-chain {np.median(theirs):.2%}, "
            f"{sum(ours) / sum(theirs):.2f}x ({ratios.min():.2f} to {ratios.max():.2f})"
        )


def measure_and_stop(process, seconds):
    time.sleep(2)
    (share,) = core_shares([process], seconds)
    process.terminate()
    process.wait()
    return share


def first_sound_s(desktop, flag):
    """Start a call or a player, and time its first sound."""
    if flag == "--virtual-speaker":
        recorder = desktop.record("speakers.monitor", PROMPT, PINNED)
        recorder.next(0.1)
    start_s = time.monotonic()
    if flag == "--virtual-speaker":
        programs = [desktop.play(tones(1000), None, PROMPT), recorder.process]
    else:
        recorder = desktop.record("streamfilt", PROMPT)
        programs = [recorder.process]
    wait_until(lambda: np.abs(recorder.all()).max(initial=0) > 0.1)  # Half of its full level.
    elapsed_s = time.monotonic() - start_s
    for program in programs:
        program.terminate()
    return elapsed_s


def sleep(seconds):
    for server in "pipewire", "pulseaudio":
        for flag in "--virtual-mic", "--virtual-speaker":
            with Desktop(server) as desktop:
                desktop.play(tones(1000), "room", PROMPT, PINNED)
                live, asleep_s, awake_s = start(desktop, flag), [], []
                for _ in range(3):
                    wait_until(lambda desktop=desktop: own_streams(desktop) == [[], []])
                    time.sleep(1)
                    if not asleep_s:
                        (share,) = core_shares([live.process], seconds)
                    asleep_s.append(first_sound_s(desktop, flag))
                    time.sleep(0.5)
                    awake_s.append(first_sound_s(desktop, flag))
            print(
                f"{server} {flag}: {share:.3%} asleep; first sound after {_range_ms(asleep_s)}, "
                f"and {_range_ms(awake_s)} when awake"
            )


def _range_ms(times_s):
    return f"{1000 * min(times_s):.0f} to {1000 * max(times_s):.0f} ms"


def lost_share(samples):
    """Return the share of the time in which the tone is not within 1 dB, in steps of 2 ms."""
    windows = samples[: len(samples) // 96 * 96, 0].reshape(-1, 96)
    good = np.abs(20 * np.log10(np.sqrt(2) * windows.std(axis=1) / 0.2 + 1e-9)) < 1
    return 1 - good.mean()


def loss(seconds):
    with Desktop("pulseaudio") as desktop:
        desktop.add_sink("peer", "Peer")
        desktop.play(tones(1000), "room", "--latency-msec=2000")
        desktop.pulse.module_load("module-loopback", "source=usb_mic sink=peer")
        start(desktop, "--virtual-mic")
        live = start(desktop)
        sources = {
            "module-loopback": "peer.monitor",
            "to the speakers": "speakers.monitor",
            "to a call": "streamfilt",
        }
        recorders = {name: desktop.record(source) for name, source in sources.items()}
        time.sleep(4)
        for _ in range(2):
            desktop.load_the_machine()
        for period in "first", "next":
            starts = {name: len(recorder.all()) for name, recorder in recorders.items()}
            time.sleep(seconds)
            heard = {name: recorder.all()[starts[name] :] for name, recorder in recorders.items()}
            shares = (f"{name} {lost_share(samples):.2%}" for name, samples in heard.items())
            lengths = ", ".join(f"{len(samples) / RATE:.1f}" for samples in heard.values())
            print(f"lost in the {period} {seconds} s: {', '.join(shares)} (of {lengths} s)")
        print(*(line for line in live.log.splitlines() if "raised" in line), sep="\n")


def main():
    parts = {"cpu": cpu, "sleep": sleep, "loss": loss}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; default: all")
    parser.add_argument("--seconds", type=int, default=10, help="to measure each figure")
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        parts[name](arguments.seconds)


if __name__ == "__main__":
    main()

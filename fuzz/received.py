"""Coverage-guided fuzzing of `Received`, with atheris.

Run `python fuzz/received.py -max_total_time=1200`. An input picks a protocol and a moment of a
recorded run, then gives a few frames to a replica in that state: raw bytes, recorded frames with
edits, or recorded messages with fields changed. Whatever decodes may get a good signature.
"""

import random
import sys
from pathlib import Path

import atheris

sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "support"))

with atheris.instrument_imports(include=["qofab"]):
    from victim import PROTOCOLS, Victim

    from qofab._kernel.wire import HEADER_SIZE, from_frame
    from qofab.testing.adversaries._noise import mutate


def next_frame(data, victim):
    frame = victim.frames[data.ConsumeUInt(1) % len(victim.frames)]
    way = data.ConsumeUInt(1) % 4
    if way == 1:
        return frame[: HEADER_SIZE - 1] + data.ConsumeBytes(data.ConsumeUInt(1))
    if way == 2:
        place = data.ConsumeUInt(2) % len(frame)
        new = data.ConsumeBytes(data.ConsumeUInt(1) % 12)
        return frame[:place] + new + frame[place + data.ConsumeUInt(1) % 12 :]
    if way == 3:
        message, choices = from_frame(victim.cluster, frame), random.Random(data.ConsumeUInt(2))
        for _ in range(choices.randint(1, 3)):
            message = mutate(message, choices)
        return victim.faulty.says(message).frame
    return frame


def try_input(raw):
    data = atheris.FuzzedDataProvider(raw)
    victim = Victim(PROTOCOLS[data.ConsumeUInt(1) % len(PROTOCOLS)], data.ConsumeUInt(1))
    while data.remaining_bytes():
        frame, flags = next_frame(data, victim), data.ConsumeUInt(1)
        victim.receive(victim.signed(frame) if flags & 1 else frame, measure=flags & 6 == 6)
        if flags & 0xF0 == 0xF0:
            victim.fire_timers()


if __name__ == "__main__":
    atheris.Setup([*sys.argv, "-max_len=600", "-len_control=0"], try_input)
    atheris.Fuzz()

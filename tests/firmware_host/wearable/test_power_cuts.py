import io
import subprocess

import needs

from preictal.compiler.image import FIRMWARE
from preictal.compiler.monitor import MONITOR
from preictal.firmware_host.wearable.log_format import page_header, page_records

PAGES, PAGE_BYTES, CUTS = 24, 4096, 1000
RING_OF_PAGE = [0] * 4 + [1] * 4 + [2] * 12 + [3] * 4


def read_page(page):
    records = page_records(page) if page_header(page) else ()
    return {int.from_bytes(each.payload[:4], "little"): each for each in records}


def test_a_thousand_power_cuts_lose_no_finished_record_and_make_up_none(tmp_path):
    (tmp_path / "settings.h").write_text(
        "#define LINK_PAYLOAD_BYTES 16\n#define MONITOR_DESCRIPTION {[40] = 1}\n"
    )
    sources = [needs.ROOT / "tests/support/power_cuts.c", MONITOR / "flash_log.c", FIRMWARE / "link.c"]
    includes = [f"-I{folder}" for folder in (tmp_path, MONITOR, FIRMWARE)]
    subprocess.run([needs.program("cc"), "-O1", *includes, *sources, "-o", tmp_path / "cuts"], check=True)
    output = io.BytesIO(subprocess.check_output([tmp_path / "cuts", str(CUTS)]))

    finished = [{} for _ in range(PAGES)]
    last_checked = [None] * PAGES
    sessions = {}
    cuts = erases = checked = 0
    while line := output.readline().split():
        if line[0] == b"done":
            ring, page, number, size = map(int, line[1:])
            assert RING_OF_PAGE[page] == ring
            finished[page][number] = size, cuts
        elif line[0] == b"erase":
            page, erases = int(line[1]), erases + 1
            in_ring = [each for each in range(PAGES) if RING_OF_PAGE[each] == RING_OF_PAGE[page]]
            kept = [number for each in in_ring if each != page for number in finished[each]]
            assert not finished[page] or max(finished[page]) < min(kept), "only the oldest page may go"
            finished[page] = {}
        else:
            cuts += 1
            for page in range(PAGES):
                content = output.read(PAGE_BYTES)
                checked += len(finished[page])
                if last_checked[page] == (content, finished[page]):
                    continue  # the same checks would give the same result
                last_checked[page] = content, dict(finished[page])
                records = read_page(content)
                assert records.keys() >= finished[page].keys()
                for number, record in records.items():
                    assert set(record.payload[4:]) == {number % 256}
                    if number in finished[page]:
                        size, start = finished[page][number]
                        assert len(record.payload) == size
                        assert sessions.setdefault(start, record.session) == record.session
    numbers = [sessions[start] for start in sorted(sessions)]
    assert numbers == sorted(set(numbers))
    assert cuts == CUTS and erases > 5 * PAGES and checked > 100 * CUTS

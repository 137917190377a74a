"""The peak memory of `sb3-rws fit` on pictures, at PushT's size and at ten times that. Linux only."""

import tempfile
from pathlib import Path

from common import report, table, usage_of, write_pictures

SIZES = 25_650, 256_500

if __name__ == "__main__":
    rows = []
    for size in SIZES:
        with tempfile.TemporaryDirectory() as folder:
            file = write_pictures(Path(folder, "pictures.rws"), size)
            peak = usage_of(["fit", file.name, "-o", "model", "--encoder", "keypoints", "--steps", "200"], folder)["megabytes"]
            rows.append([f"{size:,}", f"{file.stat().st_size / 1e6:,.0f} MB", f"{peak} MB"])
    report(table(["pictures of 96 x 96", "the file", "peak resident memory"], rows))

"""Downloads a large file, and goes on where it stopped."""

import re
import time
from pathlib import Path

import requests
from filelock import FileLock
from tqdm import tqdm

from sb3_rws.data.errors import DatasetError

N_TRIES = 4
#: Seconds before the second try. Each further wait is twice the last.
FIRST_WAIT = 0.5
BUSY = (408, 429, 500, 502, 503, 504)
TIMEOUT_SECONDS = (5, 60)


def download(url: str, path: Path) -> None:
    """``path`` appears only once it has the size that the server states."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}.part")
    with FileLock(path.with_name(f"{path.name}.lock")):
        for tries_left in reversed(range(N_TRIES)):
            if path.exists():
                return
            try:
                if _fetch_rest(url, draft):
                    draft.replace(path)
                    return
            except requests.RequestException as error:
                if not tries_left or (error.response is not None and error.response.status_code not in BUSY):
                    reason = f"status {error.response.status_code}" if error.response is not None else type(error).__name__
                    raise DatasetError(f"{url} could not be downloaded ({reason})") from error
                time.sleep(FIRST_WAIT * 2 ** (N_TRIES - 1 - tries_left))
    raise DatasetError(f"{url} could not be downloaded: it never had the size that its server states")


def _fetch_rest(url: str, draft: Path) -> bool:
    """Whether ``draft`` is whole now."""
    tag, headers = draft.with_suffix(".tag"), {"Accept-Encoding": "identity"}
    # Only a strong ETag promises the same bytes. With If-Range, a file that has changed comes whole.
    etag = tag.read_text() if tag.exists() and draft.exists() else ""
    if start := draft.stat().st_size if etag.startswith('"') else 0:
        headers |= {"Range": f"bytes={start}-", "If-Range": etag}
    with requests.get(url, headers=headers, stream=True, timeout=TIMEOUT_SECONDS) as reply:
        part = re.fullmatch(r"bytes (\d+)-\d+/(\d+)", reply.headers.get("Content-Range", ""))
        if reply.status_code == 416 or (
            reply.status_code == 206 and not (part and int(part[1]) == start and reply.headers.get("ETag", etag) == etag)
        ):
            draft.unlink(missing_ok=True)
            return False
        reply.raise_for_status()
        start, size = (start, int(part[2])) if part else (0, int(reply.headers.get("Content-Length", 0)) or None)
        if not start:
            draft.unlink(missing_ok=True)  # before the new tag is there to vouch for it
            tag.write_text(reply.headers.get("ETag", ""))
        bar = tqdm(desc=f"Downloading {url}", total=size, initial=start, unit="B", unit_scale=True)
        with bar, draft.open("ab" if start else "wb") as file:
            for block in reply.iter_content(2**14):
                bar.update(file.write(block))
    if size is not None and draft.stat().st_size > size:
        draft.unlink()
    if is_whole := draft.exists() and size in (None, draft.stat().st_size):
        tag.unlink(missing_ok=True)
    return is_whole

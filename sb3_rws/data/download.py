"""Downloads a large file, and goes on where it stopped."""

import re
from pathlib import Path

import requests
from filelock import FileLock
from tqdm import tqdm

from sb3_rws.data.errors import DatasetError

N_TRIES = 4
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
                if not draft.exists() or not tries_left or isinstance(error, requests.HTTPError):
                    reason = f"status {error.response.status_code}" if error.response is not None else type(error).__name__
                    raise DatasetError(f"{url} could not be downloaded ({reason})") from error
    raise DatasetError(f"{url} could not be downloaded: it never had the size that its server states")


def _fetch_rest(url: str, draft: Path) -> bool:
    """Whether ``draft`` is whole now."""
    start, tag = draft.stat().st_size if draft.exists() else 0, draft.with_suffix(".tag")
    headers = {"Accept-Encoding": "identity"}
    if start:  # with If-Range, a file that has changed comes whole
        headers |= {"Range": f"bytes={start}-"} | ({"If-Range": tag.read_text()} if tag.exists() else {})
    with requests.get(url, headers=headers, stream=True, timeout=TIMEOUT_SECONDS) as reply:
        part = re.fullmatch(r"bytes (\d+)-\d+/(\d+)", reply.headers.get("Content-Range", ""))
        if reply.status_code == 416 or (reply.status_code == 206 and not (part and int(part[1]) == start)):
            draft.unlink(missing_ok=True)
            return False
        reply.raise_for_status()
        start, size = (start, int(part[2])) if part else (0, int(reply.headers.get("Content-Length", 0)) or None)
        if version := reply.headers.get("ETag") or reply.headers.get("Last-Modified"):
            tag.write_text(version)
        bar = tqdm(desc=f"Downloading {url}", total=size, initial=start, unit="B", unit_scale=True)
        with bar, draft.open("ab" if start else "wb") as file:
            for block in reply.iter_content(2**14):
                bar.update(file.write(block))
    if size is not None and draft.stat().st_size > size:
        draft.unlink()
    if is_whole := draft.exists() and size in (None, draft.stat().st_size):
        tag.unlink(missing_ok=True)
    return is_whole

"""Takes secrets and local folders out of settings, before they go into a file that is made to be passed on."""

import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import PureWindowsPath
from typing import Any

#: Stands for a value that was left out.
WITHHELD = "<withheld>"

_CREDENTIAL = re.compile(
    r"secret|passw|passphrase|passcode|credential|cookie|licen[cs]e|authori[sz]ation|^key$"
    r"|(api|access|private|auth|ssh|client|account|hub|hf|wandb)_?(key|token)"
    r"|(^|_)(token|pass|pwd|pw|auth|pin|otp|login|user|username|account|session|bearer)(_|\d*$)"
)
_PLAIN_WORD = re.compile(r"[a-z_]{0,24}")
_ABSOLUTE = r"(?:[/~\\]|[A-Za-z]:[/\\])"


def is_credential(name: object) -> bool:
    """Return whether a setting of this name, such as ``api_key`` or ``authToken``, is likely to hold a secret."""
    return bool(_CREDENTIAL.search(re.sub(r"(?<=[a-z])(?=[A-Z])|\W", "_", str(name)).lower()))


def public_env_kwargs(kwargs: Any) -> Any:
    """
    Return an env's arguments with :data:`WITHHELD` for each that could be a secret.

    What an env takes is unknown, so only numbers, flags and plain words such as ``dense`` stay, and none but a flag
    under a credential's name.
    """
    return _mapped(kwargs, lambda text: text if _PLAIN_WORD.fullmatch(text) else WITHHELD)


def public_settings(settings: Any) -> Any:
    """Return settings without credentials, and with each absolute path cut down to its last name."""
    return _mapped(settings, _public_text)


def withheld_in(value: Any, path: tuple[str, ...] = ()) -> Iterator[str]:
    """Yield the dotted name of each value that is :data:`WITHHELD`."""
    if isinstance(value, str) and value == WITHHELD:
        yield ".".join(path)
    elif isinstance(value, Mapping | list | tuple):
        for name, inner in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from withheld_in(inner, (*path, str(name)))


def _mapped(value: Any, public_text: Callable[[str], str], name: object = "") -> Any:
    if value is None or isinstance(value, bool):
        return value
    if is_credential(name):
        return WITHHELD
    if str(name).endswith("env_kwargs"):
        return public_env_kwargs(value)
    if isinstance(value, Mapping):
        # A wrapper's dotted name is a key too, and is no credential whatever it is called.
        return {key: _mapped(inner, public_text, "" if _is_class_name(key) else key) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        items = [_mapped(inner, public_text) for inner in value]
        return items if isinstance(value, list) else tuple(items)
    return public_text(value) if isinstance(value, str) else value if isinstance(value, int | float) else WITHHELD


def _is_class_name(key: object) -> bool:
    return bool(re.fullmatch(r"(\w+\.)+[A-Z]\w*", str(key)))


def _public_text(text: str) -> str:
    if re.match(_ABSOLUTE, text):
        return PureWindowsPath(text).name  # it takes either kind of slash
    if re.search(r"://[^/]*@|://\S*\?|^sqlite:", text) or any(map(is_credential, re.findall(r"\b(\w+)['\"]?\s*[=:]", text))):
        return WITHHELD
    # The Zoo's configs may hold Python as text, such as "dict(picture_encoder='/models/resnet')".
    return re.sub(rf"(?<=['\"]){_ABSOLUTE}[^'\"]*", lambda path: PureWindowsPath(path[0]).name, text)

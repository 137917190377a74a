"""A frozen vision model of timm's or of Transformers', from the Hugging Face Hub or from a folder."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch as th
from torch import nn
from torch.nn import functional as F

from sb3_rws.data.errors import optional_module

SIDE = 112
GRID = 4
IMAGENET = {"mean": (0.485, 0.456, 0.406), "std": (0.229, 0.224, 0.225)}


def _config_of(name: str) -> dict[str, Any]:
    from huggingface_hub import hf_hub_download

    def read(file: str) -> dict[str, Any]:
        return json.loads((Path(name, file) if Path(name).is_dir() else Path(hf_hub_download(name, file))).read_bytes())

    try:
        config = {"model": read("config.json")}
    except Exception as error:
        raise ValueError(
            f"picture_encoder: '{name}' is neither 'cnn', nor a model's folder, nor on the Hub ({error})"
        ) from error
    if "architecture" in config["model"]:
        return config | {key: config["model"].get("pretrained_cfg", {}).get(key, usual) for key, usual in IMAGENET.items()}
    try:
        statistics = read("preprocessor_config.json")
    except Exception:
        statistics = {}
    return config | {key: statistics.get(f"image_{key}", usual) for key, usual in IMAGENET.items()}


class PretrainedEncoder(nn.Module):
    """
    Its last feature map is kept as a grid, since a pooled vector forgets where things are, and then projected.

    :param config: Build only this architecture, for weights that come from a saved policy.
    """

    n_features = 128
    mean: th.Tensor
    std: th.Tensor
    projection: th.Tensor

    def __init__(self, name: str, config: Mapping[str, Any] | None = None) -> None:
        super().__init__()
        self.config = dict(config or _config_of(name))
        self.is_timm = "architecture" in self.config["model"]
        self.model: Any = (self._timm_model if self.is_timm else self._transformers_model)(None if config else name).eval()
        for key in IMAGENET:
            self.register_buffer(key, th.tensor(self.config[key]).view(-1, 1, 1))
        with th.no_grad():
            n_values = self._grid(th.zeros(1, 3, self.side, self.side)).numel()
        noise = th.randn(n_values, self.n_features, generator=th.Generator().manual_seed(0))
        self.register_buffer("projection", noise / math.sqrt(n_values))

    def _timm_model(self, name: str | None) -> Any:
        timm, settings = optional_module("timm", "vision", "A pretrained picture encoder"), self.config["model"]
        known = settings.get("pretrained_cfg", {})
        self.side = known["input_size"][-1] if known.get("fixed_input_size") else SIDE
        if name is None:
            return timm.create_model(settings["architecture"], num_classes=0, **settings.get("model_args", {}))
        return timm.create_model(f"{'local-dir' if Path(name).is_dir() else 'hf-hub'}:{name}", pretrained=True, num_classes=0)

    def _transformers_model(self, name: str | None) -> Any:
        library, settings = optional_module("transformers", "vision", "A pretrained picture encoder"), self.config["model"]
        is_flexible = settings["model_type"].startswith("dino") or "patch_size" not in settings
        self.side = SIDE if is_flexible else settings.get("image_size", 224)
        if name is None:
            return library.AutoModel.from_config(library.AutoConfig.for_model(**settings)).float()
        return library.AutoModel.from_pretrained(name).float()

    def _grid(self, pixels: th.Tensor) -> th.Tensor:
        pixels = F.interpolate(pixels, (self.side, self.side), mode="bilinear", antialias=True)
        pixels = ((pixels[:, :3] if pixels.shape[1] >= 3 else pixels[:, :1]) - self.mean) / self.std
        maps = self.model.forward_features(pixels) if self.is_timm else self.model(pixel_values=pixels).last_hidden_state
        if maps.dim() == 3:  # tokens: the patches come after the few that sum them up
            side = math.isqrt(maps.shape[1])
            maps = maps[:, -side * side :].transpose(1, 2).unflatten(2, (side, side))
        return F.adaptive_avg_pool2d(maps, GRID).flatten(1)

    def forward(self, pixels: th.Tensor) -> th.Tensor:
        return self._grid(pixels) @ self.projection
